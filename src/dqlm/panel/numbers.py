"""Numbers that describe a panel's series: a lead time, or the value of a unit."""

from dqlm.errors import InputError
from dqlm.pooling.groups import Groups


def number(labels: Groups, id: str, what: str) -> float:
    (text,) = labels.get(id, ("",))
    if not text:
        raise InputError(f"It has no {what}.")
    try:
        value = float(text)
    except ValueError:
        value = -1.0
    if not 0 <= value < float("inf"):
        raise InputError(f"Its {what} is {text!r}, which is not a plain number, such as 2.")
    return value


def lead_time(labels: Groups, id: str, horizon: int) -> int:
    steps = number(labels, id, "lead time")
    if steps % 1 or not steps:
        raise InputError(f"Its lead time is {steps:g}. Give it in whole steps, of 1 or more.")
    if steps > horizon:
        raise InputError(f"Its lead time is {steps:g} steps, so the horizon must be at least that.")
    return int(steps)
