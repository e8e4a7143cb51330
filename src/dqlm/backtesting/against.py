"""The user's own forecasts in a backtest, and whether their losses differ by more than chance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dqlm.arrays import Floats, Ints, median
from dqlm.backtesting.replay import USUAL_ORIGINS, Schedule
from dqlm.combining.forecasts import Faults, at_levels, place_forecasts
from dqlm.combining.sources import read_forecasts
from dqlm.combining.spellings import with_one_spelling
from dqlm.combining.tables import Rows
from dqlm.errors import InputError
from dqlm.files.options import Options
from dqlm.forecasting.calibrator import interpolate
from dqlm.scores import diebold_mariano, pinball
from dqlm.series import Series
from dqlm.series.names import matching
from dqlm.series.wording import listed, quoted

_LEAST_HISTORY = 24
"""With no first origin stated, the model sees so many steps first, or half of the series."""


class Rival(NamedTuple):
    values: Floats
    """(origins, horizons, quantiles + 2), NaN where it has no forecast. The last two are the median
    and, since a table states no mean, the median again."""
    single_level: float | None
    """That of its one number, if it gives no more. A point's is 0.5."""


class Rivals(NamedTuple):
    origins: Ints
    models: dict[str, Rival]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Against:
    """A table of forecasts, as `combine` reads it, for any of a panel's series."""

    parts: list[Rows]
    warnings: list[str]

    @classmethod
    def of(cls, source: Any, options: Options | None = None) -> "Against":
        if isinstance(source, Against):
            return source
        given = with_one_spelling(read_forecasts(source, options or Options()))
        return cls(given.parts, given.warnings)

    @property
    def names(self) -> list[str]:
        return sorted({name for part in self.parts for name in part.models.categories})

    def rivals(
        self, series: Series, id: str, schedule: Schedule, levels: tuple[float, ...]
    ) -> Rivals:
        """The origins are the table's own, as far as the schedule allows."""
        faults = Faults()
        horizon = schedule.horizon
        forecasts = place_forecasts(self._rows_of(id), series.calendar, faults)
        keys = forecasts.keys
        ahead = (keys["time"] - keys["origin"]).to_numpy()
        # A step that is being forecast had not been seen, as at a hub's horizon 0.
        unseen = max(1 - int(ahead.min()), 0)
        keys = keys.assign(origin=keys["origin"] - unseen)
        ahead = ahead + unseen
        if ahead.min() > horizon:
            raise InputError(
                f"The forecasts to compare look {ahead.min()} to {ahead.max()} steps ahead, and "
                f"the backtest 1 to {horizon}. An origin is the last step that was seen."
            )
        is_near = ahead <= horizon
        origins = _shared_origins(np.unique(keys["origin"][is_near]), series, schedule)
        is_used = is_near & keys["origin"].isin(origins).to_numpy()

        models = {}
        wanted = np.array([*levels, 0.5, 0.5])
        for name in keys["model"][is_used].unique():
            (rows,) = (is_used & (keys["model"] == name).to_numpy()).nonzero()
            given = forecasts.values.to_numpy()[rows]
            tables, singles = at_levels(given, forecasts.levels, wanted)
            values = np.full((len(origins), horizon, len(wanted)), np.nan)
            values[origins.searchsorted(keys["origin"].iloc[rows]), ahead[rows] - 1] = tables
            single = float(singles[0]) if (singles == singles[0]).all() else None
            if single is not None and len(levels) == 1 and single != levels[0]:
                raise InputError(
                    f"{quoted(name)} forecasts only the quantile {single:g}, as a point does 0.5. "
                    "Give the model that quantile too."
                )
            if schedule.total and single != 0.5:
                raise InputError(
                    f"The quantiles of {quoted(name)} do not add up to those of a total. Leave out "
                    "total, or compare point forecasts."
                )
            models[name] = Rival(values.cumsum(axis=1) if schedule.total else values, single)
        if np.isnan(sum(rival.values for rival in models.values())).all():
            raise InputError(
                "The models to compare have no forecast in common. Give fewer of them."
            )
        return Rivals(origins, models, [*self.warnings, *faults.messages])

    def _rows_of(self, id: str) -> list[Rows]:
        ids = sorted({each for part in self.parts for each in part.ids.categories})
        if not id and len(ids) == 1:
            return self.parts
        if not id:
            raise InputError(
                f"The forecasts to compare are of several series ({listed(map(quoted, ids))}). "
                "Keep one, or backtest a panel."
            )
        if (own := matching(ids)(id)) is None:
            raise InputError(f"The forecasts to compare have no id {quoted(id)}.")
        return [part.of(own) for part in self.parts if own in part.ids.categories]


def _shared_origins(theirs: Ints, series: Series, schedule: Schedule) -> Ints:
    first = int(np.isnan(series.values).argmin())
    every = Schedule(schedule.horizon, schedule.start).positions(series)
    every = np.arange(first if schedule.start is None else every[0], every[-1] + 1)
    found = np.intersect1d(theirs, every)
    if schedule.start is None and schedule.origins is None:
        found = found[found >= min(_LEAST_HISTORY, (every[-1] - every[0]) // 2) + every[0]]
        found = found[::-1][:: schedule.stride][:USUAL_ORIGINS][::-1]
    elif schedule.start is None:
        found = found[::-1][:: schedule.stride][: schedule.origins][::-1]
    else:
        found = found[:: schedule.stride][: schedule.origins]
    if len(found) < (schedule.origins or 1):
        label = series.calendar.label
        raise InputError(
            f"The forecasts to compare have origins from {label(theirs[0])} to {label(theirs[-1])}"
            f". Of them, {len(found):,} leave enough data before and a whole horizon after, and "
            f"the backtest needs {schedule.origins or 1:,}."
        )
    return found


def check_comparison(has_rivals: bool) -> None:
    if not has_rivals:
        raise InputError("There is nothing to compare. Give forecasts as against (--against).")


def comparisons(
    models: Mapping[str, Floats], rivals: Mapping[str, float | None], observed: Floats,
    levels: tuple[float, ...], origins: Ints,
) -> pd.DataFrame:  # fmt: skip
    """Each model against each of the `rivals`, which are among them, and have any single level.

    A rival that gives one number is met at that level, since it claims nothing of the others.
    """
    gap = median(np.diff(origins).astype(np.float64)) if len(origins) > 1 else 1
    rows = []
    overlap = math.ceil(observed.shape[1] / gap)
    for name in [each for each in models if each not in rivals]:
        for other, single_level in rivals.items():
            at = np.array(levels)
            own = models[name]
            theirs = models[other]
            if single_level is not None and len(levels) > 1:
                at = np.array([single_level])
                theirs = theirs[..., :1]
                own = interpolate(own, ndtri(at), np.array(levels))
            losses = [pinball(observed[..., None], each, at).mean(axis=2) for each in (own, theirs)]
            count = int(np.isfinite(observed).sum())
            ours, others = (pd.DataFrame(each) for each in losses)
            total = float(others.sum().sum())
            ratio = float(ours.sum().sum()) / total if total else np.nan
            test = diebold_mariano(ours.mean(axis=1), others.mean(axis=1), overlap)
            rows.append((name, other, count, at[0] if len(at) == 1 else np.nan, ratio, *test))
    columns = ["model", "against", "forecasts", "quantile", "relative", "statistic", "pvalue"]
    return pd.DataFrame(rows, columns=columns)
