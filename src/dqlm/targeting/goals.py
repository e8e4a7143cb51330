"""Reductions from a base year."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dqlm.errors import InputError
from dqlm.spec import checks


@dataclass(frozen=True)
class Goals:
    base: int
    reductions: Mapping[int, float]
    name: str = "Targets"


PRESETS = {
    "end-tb": Goals(2015, {2020: 0.2, 2025: 0.5, 2030: 0.8, 2035: 0.9}, "WHO End TB targets"),
}


def checked_year(value: Any, what: str) -> int:
    year = checks.whole(value, what)
    if year > 9999:
        raise InputError(f"{what} must be a year, such as 2030, not {year}.")
    return year


def _reduction(value: Any) -> float:
    share = checks.number(value, "A reduction")
    if not 0 <= share <= 1:
        hint = f" For {share:g}%, write {share / 100:g}." if 1 < share <= 100 else ""
        raise InputError(f"A reduction must lie from 0 to 1, not {share:g}.{hint}")
    return share


def checked_goals(reductions: Any, base: Any) -> Goals:
    name = Goals.name
    if isinstance(reductions, str) and reductions in PRESETS:
        preset = PRESETS[reductions]
        name, reductions = preset.name, preset.reductions
        base = preset.base if base is None else base
    if not isinstance(reductions, Mapping) or not reductions:
        raise InputError(
            f"reductions must be {', '.join(map(repr, PRESETS))}, or years with their shares, "
            f"such as {{2030: 0.5}}, not {reductions!r}."
        )
    if base is None:
        raise InputError("State the year that reductions are measured from: base= (--base).")
    base = checked_year(base, "The base year")
    shares = {checked_year(y, "A target's year"): _reduction(r) for y, r in reductions.items()}
    if min(shares) <= base:
        raise InputError(f"The target for {min(shares)} must come after the base year, {base}.")
    return Goals(base, dict(sorted(shares.items())), name)
