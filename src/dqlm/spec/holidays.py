"""Public holidays, or the user's own dates, and the days around them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.series import Series
from dqlm.series.calendar import locate_ticks
from dqlm.series.civil import Hints
from dqlm.series.clock import local_ticks
from dqlm.series.grid import DAY, month_of
from dqlm.series.spellings import plain
from dqlm.series.times import AmbiguousDatesError, parse_times
from dqlm.spec import checks
from dqlm.spec.blocks import Block, Sparse, Window
from dqlm.spec.terms import Component, Term

_MOST_AROUND = 14
_YEAR = 2023


@cache
def _region(code: str) -> tuple[str, str | None]:
    """The country and subdivision, as the holidays package spells them."""
    import holidays

    country, _, given = code.partition("-")
    country, known = country.upper(), holidays.list_supported_countries()
    if country not in known:
        raise InputError(
            f"{code!r} is not a country's code, such as 'US', 'GB' or 'DE-BY'. "
            "For dates of your own, give a list of them, or to --holidays a file that exists."
        )
    if not given:  # What all of the UK shares lacks two of the bank holidays that most of it has.
        return country, "ENG" if country in ("GB", "UK", "GBR") else None
    aliases = getattr(holidays.country_holidays(country), "subdivisions_aliases", {})
    for name in [*known[country], *aliases]:
        if plain(name) == plain(given):
            return country, aliases.get(name, name)
    raise InputError(
        f"{country} has no subdivision {given!r}. It has {', '.join(known[country]) or 'none'}."
    )


@cache
def _lacking(code: str) -> list[str]:
    """A warning, where a country's own list lacks days that most of its subdivisions keep."""
    import holidays

    country, subdivision = _region(code)
    parts = [] if subdivision else holidays.list_supported_countries()[country]
    kept = Counter(day for part in parts for day in holidays.country_holidays(country, part, _YEAR))
    national = holidays.country_holidays(country, None, _YEAR)
    count = sum(2 * n >= len(parts) and day not in national for day, n in kept.items())
    if count < 2:
        return []
    return [
        f"{code} has only the holidays of the whole country, and most of it keeps {count} more a "
        f"year. Name a subdivision, as in {country}-{parts[0]}: {', '.join(parts)}."
    ]


@lru_cache(maxsize=256)
def _public(code: str, year: int) -> tuple[tuple[str, int], ...]:
    """Each holiday's name and day. A day that is observed in its place has the same name."""
    import holidays

    found = holidays.country_holidays(*_region(code), year, language="en_US")
    return tuple(
        (re.sub(r" \(.*\)$", "", name), int(np.datetime64(day).astype(np.int64)))
        for day in sorted(found)
        for name in found.get_list(day)
    )


def _public_between(code: str, first: int, last: int) -> list[tuple[str, int]]:
    years = (1970 + month_of(np.array([first, last])) // 12).clip(1, 9999).tolist()
    return [each for year in range(years[0], years[1] + 1) for each in _public(code, year)]


def _as_dates(dates: Any) -> tuple[str, ...]:
    listed = list(dates) if isinstance(dates, Iterable) and not isinstance(dates, str) else [dates]
    try:
        stamps = parse_times(pd.Index(listed), Hints()) if listed else None
    except AmbiguousDatesError:
        raise InputError("The holidays' dates can be read in two ways. Write YYYY-MM-DD.") from None
    if stamps is None or stamps.style.kind != "date":
        raise InputError(
            "Holidays takes a country's code, such as 'US', a list of dates, or a mapping from "
            "names to lists of dates."
        )
    return tuple(np.unique(stamps.wall // DAY).astype("M8[D]").astype(str).tolist())


@dataclass(frozen=True, repr=False, eq=False)
class Holidays(Component):
    """A constant effect for each holiday, and for each of the days around it.

    Two holidays on one day share its effect, and one that the data have not seen gets the mean
    effect of the others. An automatic forecast learns a longer reach, of up to four weeks. A saved
    model knows each holiday by a date too, so its effect outlasts a new name in the `holidays`
    package.

    Args:
        calendar: A country or subdivision of the `holidays` package, such as `"US"`, `"DE-BY"` or
            `"GB-Scotland"`, in any case. `"GB"` is England. Another country has only its
            nationwide days, with a warning if most of it keeps two or more others. Or a list of
            dates that share one effect, or a mapping from names to such lists. List the future
            dates too.
        before: How many days before it have an effect, up to 14. With weekly steps it counts
            weeks. With longer ones, only the step that holds the holiday has an effect.
        after: The same, after it.
    """

    calendar: Any
    before: int = 1
    after: int = 1
    _effects: tuple[tuple[str, int], ...] = field(default=(), kw_only=True, repr=False)
    """The name and the distance of each one that the data have seen. The fit fills them in."""
    _examples: tuple[tuple[str, int], ...] = field(default=(), kw_only=True, repr=False)
    """A day of each of those names, by which it is known if the holidays package renames it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for side in "before", "after":
            self._set(**{side: checks.whole(getattr(self, side), side, 0, _MOST_AROUND)})
        if isinstance(self.calendar, str):
            _region(self.calendar)
        elif isinstance(self.calendar, Mapping) and self.calendar:
            self._set(calendar={str(name): _as_dates(d) for name, d in self.calendar.items()})
        else:
            self._set(calendar={"holiday": _as_dates(self.calendar)})

    def _between(self, first: int, last: int) -> list[tuple[str, int]]:
        """Names and days, of at least those days since 1970."""
        if not isinstance(self.calendar, str):
            pairs = ((name, d) for name, dates in self.calendar.items() for d in dates)
            return [(name, int(np.datetime64(day).astype(np.int64))) for name, day in pairs]
        found = _public_between(self.calendar, first, last)
        return [(self._renamed.get(name, name), day) for name, day in found]

    @cached_property
    def _renamed(self) -> dict[str, str]:
        """The fitted name of each holiday that the package now calls something else."""
        fitted = dict(self._examples)
        renamed = {}
        for name, day in self._examples:
            now = {own for own, on in _public_between(self.calendar, day, day) if on == day}
            if name not in now and len(now := now - set(fitted)) == 1:
                renamed[now.pop()] = name
        return renamed

    def _columns_at(self, places: Ints, dated: list[tuple[str, int]], around: bool) -> Any:
        """Where each effect applies. `dated` has the holidays in the units of `places`."""
        distances = range(-self.before, self.after + 1) if around else [0]
        names: dict[str, list[int]] = {}
        for name, place in dated:
            names.setdefault(name, []).append(place)
        return {
            (name, n): np.isin(places - n, own) for name, own in names.items() for n in distances
        }

    def _on_days(self, days: Ints) -> dict[tuple[str, int], Any]:
        span = np.arange(days[0], days[-1] + 1)
        dated = self._between(span[0] - _MOST_AROUND, span[-1] + _MOST_AROUND)
        found = {key: on for key, on in self._columns_at(span, dated, True).items() if on.any()}
        # Effects on one day do not add: the nearest holidays share it.
        distances = np.array([np.where(on, abs(n), np.inf) for (_, n), on in found.items()])
        nearest = distances == distances.min(axis=0, initial=_MOST_AROUND)
        shares = nearest / np.maximum(nearest.sum(axis=0), 1)
        return {key: on[days - days[0]] for key, on in zip(found, shares, strict=True) if on.any()}

    def _on_steps(self, window: Window) -> dict[tuple[str, int], Any]:
        calendar = window.calendar
        length = window.calendar.grid.step.length
        if calendar.style.kind != "date":
            raise InputError("Holidays need a series with dates, in steps shorter than a year.")
        days = local_ticks(calendar, window.start, window.stop) // DAY
        if length <= DAY:
            return self._on_days(np.maximum.accumulate(days))
        margin = (_MOST_AROUND + 1) * length // DAY
        dated = self._between(days[0] - margin, days[-1] + margin)
        steps = locate_ticks(calendar, np.array([day * DAY for _, day in dated], np.int64))[0]
        placed = [(name, step) for (name, _), step in zip(dated, steps.tolist(), strict=True)]
        return self._columns_at(window.steps, placed, length <= 7 * DAY)

    def _design(self, found: Mapping[tuple[str, int], Any], steps: int) -> Floats:
        F = np.zeros((steps, len(self._effects)))
        own = [n == 0 for _, n in self._effects]
        for key, on in found.items():
            if key in self._effects:
                F[:, self._effects.index(key)] += on
            elif key[1] == 0 and any(own):
                F[:, own] += on[:, None] / sum(own)
        return F

    def _block(self, window: Window) -> Block:
        F = self._design(self._on_steps(window), window.stop - window.start)
        states = np.arange(len(self._effects))
        names = [f"{name} {n:+}" if n else name for name, n in self._effects]
        G = Sparse(states, states, np.ones((1, len(states))))
        return Block(F, G, (), {name: state for state, name in enumerate(names)})


def seen_in(term: Holidays, window: Window, seen: Bools) -> Holidays | None:
    """With the effects that fall on the steps `seen`, or None if none does."""
    effects = tuple(key for key, on in term._on_steps(window).items() if on[seen].any())
    examples = {}
    if effects and isinstance(term.calendar, str):
        days = local_ticks(window.calendar, window.start, window.stop)[[0, -1]] // DAY
        dated = term._between(days[0] - 366, days[1] + 366)
        sharing = Counter(day for _, day in dated)
        # The last of a name holds: one that has its day to itself, and has passed.
        examples = dict(sorted(dated, key=lambda each: (sharing[each[1]] == 1, each[1] <= days[1])))
    names = dict(effects)
    own = tuple((name, day) for name, day in examples.items() if name in names)
    return replace(term, _effects=effects, _examples=own) if effects else None


def bind_holidays(terms: list[Term], series: Series) -> tuple[list[Term], list[str]]:
    """Give each `Holidays` the effects that the series has values for. Also return warnings."""
    window = Window(series.calendar, 0, len(series), {})
    seen = ~np.isnan(series.values)
    bound = [seen_in(term, window, seen) if isinstance(term, Holidays) else term for term in terms]
    warning = "No value falls on a holiday, so this series says nothing of them."
    codes = [t.calendar for t in terms if isinstance(t, Holidays) and isinstance(t.calendar, str)]
    warnings = [warning for term in bound if not term] + [w for c in codes for w in _lacking(c)]
    return [term for term in bound if term], warnings


def first_days(term: Holidays, days: Ints) -> dict[str, Ints]:
    """Each holiday's days around these, but for any that comes within a week of the one before."""
    names: dict[str, list[int]] = {}
    for name, day in term._between(days[0] - 2 * _MOST_AROUND, days[-1] + 2 * _MOST_AROUND):
        names.setdefault(name, []).append(day)
    ordered = {name: np.unique(own) for name, own in names.items()}
    return {name: own[np.diff(own, prepend=own[0] - 8) > 7] for name, own in ordered.items()}
