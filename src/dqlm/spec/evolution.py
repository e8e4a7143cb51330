"""Stated evolutions, sorted into what is fixed, discounted, given a prior, or left to tune."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.series import Calendar
from dqlm.spec.blocks import UNIT_EFFECT, Window
from dqlm.spec.components import is_shrunk
from dqlm.spec.layout import Layout, Part
from dqlm.spec.learned import LearnedEntries, degrees_of_freedom
from dqlm.spec.priors import Degrees, Discount, Evolution, HalfCauchy, InverseWishart
from dqlm.spec.terms import vague_sd

_MOST_TUNED_IN_A_PART = 4


class Variance(NamedTuple):
    """One unknown variance. State states[i] has that variance times usual[i]²."""

    name: str
    states: Ints
    usual: Floats
    half_cauchy: float = 0.0
    """The prior's scale, or 0 when the variance is left to calibration."""


class Wishart(NamedTuple):
    name: str
    states: Ints
    df: float
    scale: Floats


class StudentGroup(NamedTuple):
    """States that share one Student-t weight λ_t."""

    name: str
    states: Ints
    df: float
    is_learned: bool = False
    """Then `df` is only its latest estimate."""

    @property
    def df_name(self) -> str:
        return f"df[{self.name}]"


class Horseshoe(NamedTuple):
    """Each state's first value, or the root of its W, is N(0, (unit · λ_j κ)²), with λ_j and κ
    standard half-Cauchy."""

    states: Ints
    units: Floats
    of_movement: bool


@dataclass
class EvolutionSpec:
    """Everything that is stated about W, in working units."""

    fixed: Floats
    held: Floats
    """1/δ − 1 within each block whose discount is held."""
    per_sweep: Floats
    variances: list[Variance]
    wisharts: list[Wishart]
    jumps: list[StudentGroup]
    horseshoes: list[Horseshoe] = field(default_factory=list)
    """The fast engines put their approximation of one on movement into `fixed`."""
    learned: LearnedEntries | None = None
    """The entries of G that are left to learn."""

    @classmethod
    def known(cls, W: Floats) -> "EvolutionSpec":
        return cls(W, np.zeros_like(W), np.zeros_like(W), [], [], [])

    @property
    def learned_names(self) -> list[str]:
        degrees = [jump.df_name for jump in self.jumps if jump.is_learned]
        return [*(self.learned.names if self.learned else ()), *degrees]

    def jumps_at(self, learned: Mapping[str, Floats]) -> tuple[StudentGroup, ...]:
        """With each learned ν at the median of its draws."""
        return tuple(
            jump._replace(df=float(np.median(learned.get(jump.df_name, jump.df))))
            for jump in self.jumps
        )

    @property
    def _priors(self) -> list[Variance | Wishart | Horseshoe]:
        movement = (each for each in self.horseshoes if each.of_movement)
        return [*(v for v in self.variances if v.half_cauchy), *self.wisharts, *movement]

    @property
    def shrunk(self) -> Ints:
        return np.unique(np.concatenate([[], *(h.states for h in self.horseshoes)])).astype(
            np.int64
        )

    @property
    def discounts(self) -> Floats:
        return self.held + self.per_sweep

    @property
    def sampled(self) -> Bools:
        """The states whose part of W has a prior."""
        sampled = np.zeros(len(self.fixed), dtype=bool)
        for block in self._priors:
            sampled[block.states] = True
        return sampled

    @property
    def has_prior(self) -> bool:
        return bool(self._priors)

    @property
    def has_free(self) -> bool:
        return any(not v.half_cauchy for v in self.variances)

    @property
    def moving(self) -> Ints:
        moves = (np.diag(self.fixed + self.discounts) > 0) | self.sampled
        for unknown in self.variances:
            moves[unknown.states] = True
        return np.flatnonzero(moves)


def _all_states(parts: list[Part]) -> Ints:
    return np.concatenate([np.arange(part.states.start, part.states.stop) for part in parts])


def _variances(part: Part) -> list[Variance]:
    variances = []
    for label, states, usual in part.block.innovations:
        name = f"{part.name}.{label}" if label else part.name
        indices = part.states.start + np.array(states)
        variances.append(Variance(name, indices, np.full(len(states), usual)))
    return variances


def _matrix(stated: Any, parts: list[Part], what: str) -> tuple[Ints, Floats]:
    """The states that a stated variance covers, and its matrix. A number covers those that move."""
    stated = np.asarray(stated)
    every = _all_states(parts)
    moving = [variance.states for part in parts for variance in _variances(part)]
    states = np.concatenate(moving) if moving else every
    if stated.ndim == 0:
        return states, stated * np.eye(len(states))
    if len(stated) not in (len(every), len(states)):
        raise InputError(
            f"{what} has size {len(stated)}, but it covers {len(every)} states "
            f"({', '.join(f'{part.name}: {part.block.size}' for part in parts)})."
        )
    matrix = np.diag(stated) if stated.ndim == 1 else stated
    return (every if len(stated) == len(every) else states), matrix


def _add(spec: EvolutionSpec, name: str, parts: list[Part], stated: Any, unit: float) -> None:
    if isinstance(stated, Discount):
        target = spec.per_sweep if stated.per_sweep else spec.held
        target[np.ix_(_all_states(parts), _all_states(parts))] = 1 / stated.factor - 1
    elif isinstance(stated, InverseWishart):
        states, scale = _matrix(stated.scale, parts, "The InverseWishart's scale")
        if stated.df <= len(states) - 1:
            raise InputError(
                f"An InverseWishart on {len(states)} states needs df above {len(states) - 1}, "
                f"not {stated.df:g}."
            )
        spec.wisharts.append(Wishart(name, states, stated.df, scale / unit**2))
    elif isinstance(stated, HalfCauchy):
        for part in parts:
            whole = [Variance(part.name, _all_states([part]), np.ones(part.block.size))]
            variances = _variances(part) or whole
            spec.variances += [v._replace(half_cauchy=stated.scale / unit) for v in variances]
    elif stated is None:
        for part in parts:
            variances = _variances(part)
            if len(variances) > _MOST_TUNED_IN_A_PART:
                states = np.concatenate([variance.states for variance in variances])
                usual = np.concatenate([variance.usual for variance in variances])
                variances = [Variance(part.name, states, usual)]
            spec.variances += variances
    else:
        states, matrix = _matrix(stated, parts, "The evolution variance W")
        spec.fixed[np.ix_(states, states)] = matrix / unit**2


def _add_jumps(spec: EvolutionSpec, layout: Layout, df: Degrees | None) -> None:
    own = [part for part in layout.parts if part.component.evolution_df]
    rest = [part for part in layout.parts if not part.component.evolution_df]
    scopes = [(part.name, [part], part.component.evolution_df) for part in own]
    for name, parts, degrees in [*scopes, ("state", rest, df)]:
        if not degrees or not parts:
            continue
        states = np.intersect1d(_all_states(parts), spec.moving)
        if not len(states):
            raise InputError(f"evolution_df is stated for {name}, but nothing there moves.")
        others = np.setdiff1d(np.arange(layout.size), states)
        across = np.ix_(states, others)
        shared = any(0 < np.isin(w.states, states).mean() < 1 for w in spec.wisharts)
        if shared or (spec.fixed + spec.discounts)[across].any():
            raise InputError(
                f"{name} has its own evolution_df but shares its evolution with other components. "
                "Give it its own evolution too."
            )
        value = float(degrees_of_freedom(np.zeros(()))) if degrees == "learn" else degrees
        spec.jumps.append(StudentGroup(name, states, value, degrees == "learn"))


def _horseshoe(part: Part, of_movement: bool) -> Horseshoe:
    """κ's scale is about a coefficient's standard error, in all or as a drift over the series."""
    steps = len(part.block.F)
    per_sd = vague_sd(part.component, part.block, Window(Calendar(), 0, steps, {}), UNIT_EFFECT)
    return Horseshoe(
        _all_states([part]), per_sd / steps ** (1 if of_movement else 0.5), of_movement
    )


def classify_evolution(
    layout: Layout, evolution: Evolution | None, df: Degrees | None, unit: float
) -> EvolutionSpec:
    """The model's `evolution` covers, jointly, the components that move and state none."""
    fixed, held, per_sweep = np.zeros((3, layout.size, layout.size))
    spec = EvolutionSpec(fixed, held, per_sweep, [], [], [], learned=LearnedEntries.of(layout))
    rest = []
    for part in layout.parts:
        if shrunk := is_shrunk(part.component):
            spec.horseshoes.append(_horseshoe(part, of_movement=False))
        if part.component.evolution is not None:
            _add(spec, part.name, [part], part.component.evolution, unit)
        elif part.block.innovations and shrunk and evolution is None:
            spec.horseshoes.append(_horseshoe(part, of_movement=True))
        elif part.block.innovations:
            rest.append(part)
    if isinstance(evolution, np.ndarray) and evolution.shape[:1] == (layout.size,):
        rest = [part for part in layout.parts if part.component.evolution is None]
    if rest:
        _add(spec, "state", rest, evolution, unit)
    _add_jumps(spec, layout, df)
    return spec
