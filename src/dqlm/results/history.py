"""The past, as it is shown beside results."""

from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec, exposure_divisor


def as_observed(model: ModelSpec, series: Series) -> Series:
    """The data in the units of the model's results, with a name that says what those are."""
    divisor = exposure_divisor(model, series)
    if divisor is None:
        return Series(series.values, series.calendar, series.name)
    per = "per" if model.per == 1 else f"per {model.per:,.10g}"
    return Series(series.values / divisor, series.calendar, f"{series.name} {per} {model.exposure}")


def recent_steps(series: Series, ahead: int, last: int | None) -> int:
    """`last`, if given. Otherwise enough to judge `ahead` steps by, with two seasons if it can."""
    if last is None:
        seasons = [round(2 * p) for p in series.calendar.periods if 2 * p <= max(8 * ahead, 110)]
        last = max(4 * ahead, 30, *seasons)
    return min(checks.whole(last, "last"), len(series))
