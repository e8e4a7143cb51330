"""How each series of a panel fared."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import pandas as pd

from dqlm.errors import InputError
from dqlm.forecasting.plausibility import doubt

_SHOWN = 3


class Status(NamedTuple):
    id: str
    status: Literal["ok", "warning", "failed"]
    reason: str = ""


def status_frame(statuses: Iterable[Status]) -> pd.DataFrame:
    """id, status, reason."""
    return pd.DataFrame(list(statuses), columns=list(Status._fields), dtype=str)


def merged(first: Iterable[Status], second: Iterable[Status]) -> list[Status]:
    """Over two jobs: each id's worse status, with both reasons."""
    found = {each.id: each for each in first}
    for each in second:
        old = found.get(each.id, Status(each.id, "ok"))
        worse = max(old.status, each.status, key=("ok", "warning", "failed").index)
        found[each.id] = Status(each.id, worse, f"{old.reason} {each.reason}".strip())
    return list(found.values())


def count_text(statuses: Sequence[Status]) -> str:
    counts = Counter(each.status for each in statuses)
    return (
        f"{len(statuses):,} series: {counts['ok']:,} ok, {counts['warning']:,} with warnings, "
        f"{counts['failed']:,} failed."
    )


def describe(statuses: Sequence[Status], hint: str = "") -> str:
    """The count, and the first few failures and warnings. The hint says where to find the rest."""
    reasons = []
    for kind in ("failed", "warning"):
        found = [each for each in statuses if each.status == kind]
        reasons += [f"{kind}: {each.id}: {each.reason}" for each in found[:_SHOWN]]
        if len(found) > _SHOWN:
            reasons.append(f"{kind}: and {len(found) - _SHOWN:,} more")
    return "\n  ".join([f"{count_text(statuses)} {hint * bool(reasons)}".strip(), *reasons])


def all_failed(statuses: Sequence[Status]) -> bool:
    return all(each.status == "failed" for each in statuses)


def require_results(statuses: Sequence[Status]) -> None:
    if all_failed(statuses):
        raise InputError(describe(statuses))


def warn_of(statuses: Sequence[Status]) -> None:
    """One warning for all of the series, or an error if every one failed."""
    require_results(statuses)
    if any(each.status != "ok" for each in statuses):
        doubt(describe(statuses, "status() lists them all."))
