"""Everything that a user states about a model, checked, and its meeting with a series."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.errors import InputError
from dqlm.files.options import as_names
from dqlm.series import Series
from dqlm.spec import checks, families, transforms
from dqlm.spec.automatic import Automatic, outside_experts
from dqlm.spec.blocks import Window
from dqlm.spec.components import Trend, is_shrunk
from dqlm.spec.holidays import Holidays
from dqlm.spec.priors import (
    Degrees,
    DiscountedScale,
    Evolution,
    Normal,
    Scale,
    checked_scale,
    state_priors,
)
from dqlm.spec.stated import POSITIONAL, Stated
from dqlm.spec.terms import Component, Term, columns_of
from dqlm.spec.transforms import BoxCox


@dataclass(frozen=True, repr=False, eq=False)
class ModelSpec(Stated):
    components: Term | None = field(default=None, metadata=POSITIONAL)
    quantiles: float | Iterable[float] = (0.1, 0.5, 0.9)
    _: KW_ONLY
    family: str | None = None
    likelihood: Literal["al", "exal"] = "al"
    transform: str | BoxCox | None = None
    evolution: Evolution | None = None
    evolution_df: Degrees | None = None
    scale: Scale | None = None
    initial: Normal | None = None
    joint: bool | None = None
    counts: bool | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    exposure: str | None = None
    per: float = 1.0
    exclude: Sequence[Any] = ()
    censored: str | None = None
    past_regressors: str | Iterable[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.components, Term | None):
            raise InputError(
                "A model's first argument is its components, such as Trend() + Seasonal(12), "
                f"not {type(self.components).__name__}. Pass the data to fit."
            )
        trends = [term for term in self.components or () if isinstance(term, Automatic | Trend)]
        if len(trends) > 1 and any(isinstance(term, Automatic) for term in trends):
            raise InputError("Automatic() chooses the trend, so leave out the other one.")
        transforms.resolve(self.transform)
        checks.one_of(self.likelihood, "likelihood", ("al", "exal"))
        if self.likelihood == "exal" and (self.joint or isinstance(self.scale, DiscountedScale)):
            raise InputError(
                "likelihood='exal' fits each quantile on its own, with a constant scale. "
                "Leave out joint=True and a DiscountedScale."
            )
        checks.one_of(self.joint, "joint", (None, True, False))
        checks.one_of(self.counts, "counts", (None, True, False))
        if not isinstance(self.exposure, str | None):
            raise InputError("exposure is the name of a column. Pass its values in X: fit(y, X).")
        if self.per != 1 and self.exposure is None:
            raise InputError("per scales a rate, so it needs an exposure, such as a population.")
        if not isinstance(self.censored, str | None):
            raise InputError("censored is the name of a column. Pass its values in X: fit(y, X).")
        self._set(past_regressors=as_names(self.past_regressors))
        _check_past_columns(self)
        _check_family(self)
        self._set(**state_priors(self.evolution, self.evolution_df, self.initial))
        if outside_experts(trends) and (has_priors(self) or self.joint is False):
            raise InputError(
                "With a stated prior or joint=False, one model forecasts, and no experts do. "
                "Leave out those or the experts."
            )
        self._set(
            quantiles=checks.quantiles(self.quantiles),
            scale=checked_scale(self.scale),
            bounds=_bounds(self.bounds),
            per=checks.positive(self.per, "per"),
            exclude=_periods(self.exclude),
        )


# Functions, not methods: `Model` inherits from ModelSpec, and its methods are public.


def quantile_levels(spec: ModelSpec) -> tuple[float, ...]:
    return spec.quantiles  # type: ignore[return-value]


def _components(spec: ModelSpec) -> list[Component]:
    return [term for term in spec.components or () if isinstance(term, Component)]


def named_columns(spec: ModelSpec) -> tuple[str, ...]:
    """The regressors that are named, and the columns that have another role."""
    regressors = (column for part in _components(spec) for column in columns_of(part))
    return tuple(dict.fromkeys([*regressors, *role_columns(spec)]))


def role_columns(spec: ModelSpec) -> tuple[str, ...]:
    """Those that a bare `Regression()` passes over."""
    return tuple(filter(None, [spec.exposure, spec.censored, *spec.past_regressors]))


def _check_family(spec: ModelSpec) -> None:
    """Also what a censored value, which the same engine takes, cannot go with."""
    checks.one_of(spec.family, "family", (None, *families.names()))
    clashes = {
        "likelihood='exal'": spec.likelihood != "al",
        "evolution_df": has_jumps(spec),
        "a DiscountedScale": isinstance(spec.scale, DiscountedScale),
    }
    if spec.family is not None:
        clashes |= {
            "a transform, since its link is one": spec.transform not in (None, "none"),
            "censored": spec.censored is not None,
            f"counts={spec.counts}": spec.counts not in (None, families.family(spec.family).COUNTS),
            "both joint=True and a scale": bool(spec.joint) and spec.scale is not None,
        }
    for what, clashes_with in clashes.items():
        if clashes_with and (spec.family or spec.censored):
            subject = "A family" if spec.family else "A model with censored values"
            raise InputError(f"{subject} cannot have {what}. Leave one out.")


def _check_past_columns(spec: ModelSpec) -> None:
    past = [*filter(None, [spec.censored]), *spec.past_regressors]
    named = [spec.exposure, *past, *(c for part in _components(spec) for c in columns_of(part))]
    if twice := [name for name in past if named.count(name) > 1]:
        raise InputError(f"The column {twice[0]!r} has two roles in the model. Give it one.")
    terms = [term for term in spec.components or () if not isinstance(term, Holidays)]
    is_stated = terms and not any(isinstance(term, Automatic) for term in terms)
    if spec.past_regressors and (is_stated or has_priors(spec) or spec.joint is False):
        raise InputError(
            "past_regressors are for the automatic model, which finds their lags. In a stated one, "
            f"name the lag, as in Regression(formula='lag({past[-1]}, 3)')."
        )


def has_jumps(spec: ModelSpec) -> bool:
    """Whether any evolution is Student-t."""
    return any([spec.evolution_df, *(part.evolution_df for part in _components(spec))])


def has_priors(spec: ModelSpec) -> bool:
    """Whether anything is stated about the likelihood, W, σ or the first state."""
    return (
        _has_sized_priors(spec) or spec.likelihood != "al" or any(map(is_shrunk, _components(spec)))
    )


def _has_sized_priors(spec: ModelSpec) -> bool:
    owners = [spec, *_components(spec)]
    names = "evolution", "evolution_df", "initial", "scale", "family"
    return any(getattr(owner, name, None) is not None for owner in owners for name in names)


def has_numbers(spec: ModelSpec) -> bool:
    """Whether anything is stated in the data's units, which a transform would change."""
    sizes = [getattr(t, n, None) for t in spec.components or () for n in ("effect", "variance")]
    return _has_sized_priors(spec) or any(size is not None for size in sizes)


def value_limits(spec: ModelSpec) -> tuple[float, float]:
    lower, upper = spec.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def excluded_steps(spec: ModelSpec, series: Series) -> Bools:
    excluded = np.zeros(len(series), dtype=bool)
    for first, last in spec.exclude:
        start, stop = series.calendar.span(first, last)
        excluded[max(start, 0) : max(stop, 0)] = True
    return excluded


def exposure_divisor(spec: ModelSpec, series: Series) -> Floats | None:
    """What turns each value into a rate."""
    if spec.exposure is None:
        return None
    window = Window(series.calendar, 0, len(series), {spec.exposure: series.column(spec.exposure)})
    exposure = window.numbers(spec.exposure)
    seen = ~np.isnan(series.values)
    bad = ~(exposure > 0) & seen
    if (exposure[seen] > 0).any():  # None out of none, as in a week without tests, says nothing.
        bad &= (exposure != 0) | (series.values != 0)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"The exposure {spec.exposure!r} must be positive wherever there is a value, "
            f"but is {exposure[row]:g} at {series.calendar.label(row)}."
        )
    return np.where(exposure > 0, exposure, np.nan) / spec.per


def _bounds(bounds: Any) -> tuple[float | None, float | None]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"bounds must be (lower, upper), with None for no bound, not {bounds!r}.")
    lower, upper = (
        None if value in (None, end) else checks.number(value, "A bound")
        for value, end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if lower is not None and upper is not None and lower >= upper:
        raise InputError(f"The lower bound, {lower:g}, must be below the upper bound, {upper:g}.")
    return lower, upper


def _periods(exclude: Any) -> tuple[tuple[Any, Any], ...]:
    if exclude is None:
        return ()
    if isinstance(exclude, str) or not isinstance(exclude, Iterable):
        exclude = [exclude]
    entries = list(exclude)
    if (
        isinstance(exclude, tuple)
        and len(entries) == 2
        and not isinstance(entries[0], tuple | list)
    ):
        entries = [exclude]  # A lone (first, last)
    periods = [tuple(e) if isinstance(e, tuple | list) else (e, e) for e in entries]
    if any(len(period) != 2 or isinstance(period[0], bool | np.bool_) for period in periods):
        raise InputError("exclude is a list of dates and (first, last) pairs of dates.")
    return tuple(periods)
