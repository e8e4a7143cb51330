"""Cut a series into seasons, and judge each by the endemic channel of those before it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.monitoring import endemic
from dqlm.series import Calendar, Series
from dqlm.series.calendar import ticks_at
from dqlm.series.grid import DAY, Frequency, month_of, weekday_of
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec, excluded_steps

ZONES = ("success", "safety", "alert", "epidemic")
INTENSITIES = ("low", "medium", "high", "very high")
_UNITS = {Frequency("day", 7): ("week", 52), Frequency("month"): ("month", 12)}
FEWEST = 2
"""Past seasons, each at least half known."""


class Options(NamedTuple):
    season: int | None
    start: int | None
    history: int
    quantiles: tuple[float, ...]
    sustained: int | None
    min_count: int | None
    exclude: ModelSpec


class _Season(NamedTuple):
    """One season, against the channel of those before it."""

    steps: pd.DataFrame
    row: dict[str, Any]
    """Of `Channel.seasons`, with positions for times and -1 for none."""
    past: list[str]
    discounted: list[str]


@dataclass(frozen=True)
class SeriesChannel:
    name: str
    unit: str
    steps: pd.DataFrame
    seasons: pd.DataFrame
    past: list[str]
    """The seasons that the last one's channel comes from."""
    discounted: list[str]
    """Those of them that had an epidemic."""


def _places(calendar: Calendar, positions: Ints) -> tuple[Ints, Ints]:
    """Each step's year, and its week or month. Weeks dated on Mondays are ISO weeks, and others
    are epidemiological weeks, which start on Sunday. A week is in the year of its middle day."""
    days = ticks_at(calendar, positions) // DAY
    if calendar.grid.step.unit == "month":
        years, months = np.divmod(month_of(days), 12)
        return years + 1970, months + 1
    weekdays = weekday_of(days)
    middle = days + 3 - np.where(weekdays == 0, 0, (weekdays + 1) % 7)
    years = middle.astype("M8[D]").astype("M8[Y]")
    return years.view(np.int64) + 1970, (middle - years.astype("M8[D]").view(np.int64)) // 7 + 1


def _by_season(values: Floats, seasons: Ints, slots: Ints, width: int) -> Floats:
    """(seasons from the first, slots). Week 53 gives way to week 52."""
    grid = np.full((np.ptp(seasons) + 1, width), np.nan)
    rows = np.flatnonzero(values == values)[::-1]
    grid[seasons[rows] - seasons[0], slots[rows]] = values[rows]
    return grid


def _quiet_start(by_year: Floats) -> int:
    """The middle of the quietest quarter of the year, unless New Year is about as quiet."""
    curve = endemic.usual_curve(by_year)
    reach = len(curve) // 8
    quiet = np.convolve(np.pad(curve, reach, "wrap"), np.ones(2 * reach + 1), "valid")
    is_flat = np.ptp(quiet) <= 0.25 * np.abs(quiet).mean()
    return 1 if is_flat or quiet[0] <= np.quantile(quiet, 0.35) else int(quiet.argmin()) + 1


class _Years:
    """A series by season, with its last season filled out to the end."""

    def __init__(self, series: Series, options: Options) -> None:
        self.calendar = calendar = series.calendar
        if calendar.style.kind != "date" or calendar.grid.step not in _UNITS:
            raise InputError(
                f"A channel needs weekly or monthly dates, not {calendar.describe()}. "
                "Add days up with --step week --combine sum (step='week', combine='sum')."
            )
        self.unit, width = _UNITS[calendar.grid.step]
        self.values = np.r_[series.values, np.full(width + 1, np.nan)]
        years, self.numbers = _places(calendar, np.arange(len(self.values)))
        usable = self.values.copy()
        slots = np.minimum(self.numbers, width) - 1
        usable[: len(series)][excluded_steps(options.exclude, series)] = np.nan
        if np.isnan(usable).all():
            raise InputError("No data is left for a channel: every value is missing or excluded.")
        self.start = options.start or _quiet_start(_by_season(usable, years, slots, width))
        checks.whole(self.start, "start", most=width)
        self.seasons, self.slots = (
            years - (self.numbers < self.start),
            (slots + 1 - self.start) % width,
        )
        self.table = _by_season(usable, self.seasons, self.slots, width)
        self.observed = np.unique(self.seasons[self.values == self.values]).tolist()

    def label(self, season: int) -> str:
        return str(season) if self.start == 1 else f"{season}/{(season + 1) % 100:02}"

    def before(self, season: int, most: int) -> Ints:
        """The rows of `table` that make a season's channel."""
        earlier = self.table[: season - self.seasons[0]]
        return np.flatnonzero((earlier == earlier).mean(axis=1) >= 0.5)[-most:]


def series_channel(series: Series, options: Options) -> SeriesChannel:
    years = _Years(series, options)
    last = options.season or years.observed[-1]
    if last not in years.observed:
        first = years.observed[0]
        latest = years.observed[-1]
        raise InputError(
            f"No season with values starts in {last}. They run from {first} to {latest}."
        )
    judged = [s for s in years.observed if s <= last and len(years.before(s, FEWEST)) == FEWEST]
    if last not in judged:
        raise InputError(
            f"A channel for {years.label(last)} needs {FEWEST} earlier seasons that are each at "
            f"least half known, and there are {len(years.before(last, FEWEST))}."
        )
    results = [_judge(years, season, options) for season in judged]
    rows = pd.DataFrame([each.row for each in results])
    times = years.calendar.times(0, len(series))
    for name in "onset", "peak_time":
        rows[name] = times.take(rows[name].to_numpy(), fill_value=np.nan)
    rows = rows.astype({f"onset_{years.unit}": "Int64"})
    return SeriesChannel(series.name, years.unit, results[-1].steps, rows, *results[-1][2:])


def _judge(years: _Years, season: int, options: Options) -> _Season:
    rows = years.before(season, options.history)
    (own,) = np.nonzero(years.seasons == season)
    past, values = years.table[rows], years.values[own]
    quantiles, epidemics = endemic.endemic_quantiles(past, options.quantiles)
    if options.min_count is not None:
        quantiles[:, -1] = np.maximum(quantiles[:, -1], options.min_count - 1)
    lines = quantiles[years.slots[own]]
    is_known = values == values
    zones = (values >= lines[:, 0]) + (values[:, None] > lines[:, 1:]).sum(axis=1)
    is_epidemic = zones == len(ZONES) - 1
    grades = (values[:, None] > endemic.intensity_thresholds(past, *lines.T[1:])).sum(axis=1)
    intensities = np.where(is_epidemic, np.array(INTENSITIES)[grades], "none")
    steps = {
        "time": years.calendar.times(own[0], own[-1] + 1),
        "season": years.label(season),
        years.unit: years.numbers[own],
        "observed": values,
        **dict(zip(("lower", "median", "threshold"), lines.T, strict=True)),
        "zone": np.where(is_known, np.array(ZONES)[zones], ""),
        "intensity": np.where(is_known, intensities, ""),
    }
    sustained = options.sustained or (2 if years.unit == "week" else 1)
    # Left to the default, one step of high intensity is an epidemic too.
    is_enough = is_epidemic & (grades >= INTENSITIES.index("high")) & (not options.sustained)
    flags = is_epidemic[is_known], is_enough[is_known], (values - lines[:, -1])[is_known]
    wave = np.flatnonzero(is_known)[_largest_wave(*flags, sustained)]
    row = {
        "season": years.label(season),
        "onset": own[wave[0]] if len(wave) else -1,
        f"onset_{years.unit}": years.numbers[own[wave[0]]] if len(wave) else None,
        "peak_time": own[np.nanargmax(values)],
        "peak": np.nanmax(values),
        "intensity": INTENSITIES[grades[is_epidemic].max()] if len(wave) else "none",
        "epidemic_steps": int(is_epidemic.sum()),
        "zone": ZONES[zones[is_known][-1]],
    }
    labels = np.array([years.label(int(years.seasons[0] + n)) for n in rows])
    had_one = epidemics.any(axis=1)
    return _Season(pd.DataFrame(steps), row, labels.tolist(), labels[had_one].tolist())


def _largest_wave(is_epidemic: Bools, is_enough: Bools, excess: Floats, sustained: int) -> slice:
    """A wave has `sustained` steps over the threshold, and as many in a row under it end it."""
    waves: list[slice] = []
    for start, stop in endemic.runs(is_epidemic).tolist():
        if waves and start - waves[-1].stop < sustained:
            waves[-1] = slice(waves[-1].start, stop)
        else:
            waves.append(slice(start, stop))
    waves = [
        wave for wave in waves if is_epidemic[wave].sum() >= sustained or is_enough[wave].any()
    ]
    return max(waves, key=lambda wave: excess[wave].clip(0).sum(), default=slice(0))
