"""The times of a table's rows, as given: unsorted, and not yet on a grid."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.series.grid import DAY, HOUR, Frequency, parse_step

Kind: TypeAlias = Literal["number", "year", "date", "duration"]


@dataclass(frozen=True, slots=True)
class Style:
    """How the user wrote times, so that results can be written the same way."""

    kind: Kind = "date"
    zone: str | None = None
    period: str | None = None
    resolution: str = "us"

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "year")

    def index(self, ticks: Ints, *, utc: bool = False) -> pd.Index:
        if self.is_numeric:
            return pd.Index(ticks)
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.view("m8[us]"))
        if self.period:
            return pd.PeriodIndex.from_ordinals(ticks, freq="us").asfreq(self.period)
        fits = self.resolution != "ns" or np.abs(ticks).max(initial=0) < 2**63 // 1000 - DAY
        unit = self.resolution if fits else "us"
        times = pd.DatetimeIndex(ticks.view("M8[us]").astype(f"M8[{unit}]"))
        if self.zone is None:
            return times
        if utc:
            return times.tz_localize("UTC").tz_convert(self.zone)
        earlier = np.ones(len(times), dtype=bool)
        return times.tz_localize(self.zone, ambiguous=earlier, nonexistent="shift_forward")


@dataclass(frozen=True, slots=True, eq=False)
class Stamps:
    wall: Ints
    """Ticks as a local clock shows them."""
    style: Style = Style()
    utc: Ints | None = None
    precision: Frequency | None = None
    """The step that the spelling suggests: a month, for 2020-03."""
    note: str = ""
    """How the text was understood, where there was a choice."""

    def __len__(self) -> int:
        return len(self.wall)

    def take(self, rows: Ints | Bools | slice) -> "Stamps":
        return replace(self, wall=self.wall[rows], utc=None if self.utc is None else self.utc[rows])

    def ticks(self, step: Frequency, *, utc: bool) -> Ints:
        """The ticks to compare with a grid of this step."""
        if step.unit in ("number", "microsecond"):
            return self.utc if utc and self.utc is not None else self.wall
        return settled(self.wall)

    def label(self, row: int | np.integer) -> str:
        tick = int(self.wall[row])
        if self.style.is_numeric:
            return str(tick)
        if self.style.kind == "duration":
            return str(timedelta(microseconds=tick))
        return format_tick(tick)


def settled(ticks: Ints) -> Ints:
    """Restore midnights that daylight saving turned into 23:00 of the day before."""
    clock = ticks % DAY
    early = clock == 23 * HOUR
    if early.any() and not early.all() and not clock[~early].any():
        return np.where(early, ticks + HOUR, ticks)
    return ticks


def format_tick(tick: int) -> str:
    text = str(np.datetime64(tick, "us")).replace("T", " ")
    return text.removesuffix(".000000").removesuffix(":00").removesuffix(" 00:00")


def numbered(numbers: Ints) -> Stamps:
    """Whole numbers: years if they all could be, and otherwise positions."""
    years = len(numbers) > 0 and numbers.min() >= 1000 and numbers.max() <= 2200
    return Stamps(numbers, Style("year" if years else "number"))


def from_datetimes(times: pd.DatetimeIndex) -> Stamps:
    instants = times.to_numpy(dtype="M8[us]").view(np.int64)
    precision = step_of(times.freqstr) if len(times) < 4 else None
    if times.tz is None:
        return Stamps(instants, Style(resolution=times.unit), precision=precision)
    wall = times.tz_localize(None).to_numpy(dtype="M8[us]").view(np.int64)
    zone = _zone_name(times.tz) or offset_name(int(wall[-1] - instants[-1]))
    return Stamps(wall, Style(zone=zone, resolution=times.unit), instants, precision)


def offset_name(offset: int) -> str:
    return str(timezone(timedelta(microseconds=offset)))


def _zone_name(zone: tzinfo) -> str | None:
    """The name of a zoneinfo, pytz or dateutil zone. A fixed offset has none."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    path = str(getattr(zone, "_filename", ""))
    return name or path.partition("zoneinfo/")[2] or None


def step_of(frequency: str | None) -> Frequency | None:
    name = (frequency or "").partition("-")[0]
    for letter, word in {"M": "month", "Q": "quarter", "Y": "year"}.items():
        if letter in name:
            name = name.partition(letter)[0].rstrip("B") + word
    with suppress(InputError):
        return parse_step(name)
    return None
