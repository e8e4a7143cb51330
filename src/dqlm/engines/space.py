"""State-space models that share a design, one for each lane."""

from dataclasses import dataclass, field, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.kernels.batch import Batch
from dqlm.kernels.lanes import Numbers
from dqlm.kernels.likelihood import Likelihood, each_parameter
from dqlm.kernels.steps import Belief, Dynamics
from dqlm.spec.blocks import Sparse
from dqlm.spec.evolution import EvolutionSpec
from dqlm.spec.layout import Design
from dqlm.spec.system import System

_WIDE_FROM = 3e5
"""The prior variance, over σ², at which doubles leave smoothed variances only four digits."""
_NO_DIGITS = 1e15
"""The same, at which they leave the filter none."""
_NO_CEILING = 1e150


def row(values: Floats, index: int | Ints) -> Floats:
    """Some lanes of an array whose single row may serve them all."""
    return values if len(values) == 1 else values[np.atleast_1d(index)]


def discounted(carried: Floats, discount: Floats, ceiling: Floats | float) -> Floats:
    """A discount's W, for a stack of GCG'. It fades for a state past its ceiling."""
    fade = ceiling / np.maximum(np.diagonal(carried, axis1=-2, axis2=-1), ceiling)
    return np.asarray(discount * fade[..., None, :] * fade[..., None] * carried)


@dataclass(frozen=True)
class StateSpace:
    """Lanes come first in every array that is not marked (p,) or (p, p). One row can serve all."""

    design: Design
    m0: Floats  # (lanes, p)
    C0: Floats  # (lanes, p, p)
    W: Floats  # (lanes, p, p)
    discount: Floats | None = None  # (p, p), applied at each step
    held: Floats | None = None  # (lanes, T + 1, p, p)
    stretch: Floats = field(default_factory=lambda: np.ones((1, 0, 1)))  # (lanes, 0 or T, groups)
    group: Ints | None = None  # (p,)
    ceiling: Floats | float = _NO_CEILING  # (p,): the variances past which the discount fades
    peak: float = 0.0  # The largest variance of a prediction that met an observation, if known
    entries: Ints | None = None  # The places among G's values that each lane has its own of
    learned: Floats | None = None  # (lanes, entries)

    @classmethod
    def of(cls, system: System, W: Floats) -> "StateSpace":
        discount = system.evolution.discounts
        live = discount if discount.any() else None
        return cls(system.design, system.m0[None], system.C0[None], W, live, ceiling=system.ceiling)

    @property
    def size(self) -> int:
        return self.design.size

    @property
    def static(self) -> Bools:
        """The states that have one value at every step."""
        rows, columns, values = self.design.G
        moves = np.asarray(self.W.any(axis=(0, 1)) | self.design.shock.any(axis=0))
        moves[rows[(values != (rows == columns)).any(axis=0)]] = True
        for more in self.discount, self.held:
            if more is not None:
                moves |= more.reshape(-1, self.size).any(axis=0)
        return np.asarray(~moves)

    def footprint(self) -> int:
        """Doubles of work space that smoothing takes for each lane."""
        per_step = self.size + 12 + (0 if self.held is None else self.size**2)
        return self.design.steps * per_step

    def vagueness(self) -> float:
        """The largest variance that the prior or a shock puts on the path."""
        reach = np.maximum(np.abs(self.design.F).max(axis=0), 1 - self.design.F.any(axis=0))
        prior = np.diagonal(self.C0, axis1=1, axis2=2).max(axis=0)
        return float(((prior + self.design.shock.max(axis=0, initial=0)) * reach**2).max())

    def needs_wide(self, sigma: Floats) -> bool:
        vagueness = max(self.vagueness(), self.peak / self.size)
        return bool(vagueness > _WIDE_FROM * sigma.min() ** 2)

    def with_peak(self, variances: Floats, y: Floats, sigma: Floats) -> "StateSpace":
        """Note a filter's one-step variances: a long gap can make them vaguer than the prior."""
        peak = float(np.max(variances, where=~np.isnan(y), initial=0))
        most = max(_NO_DIGITS * sigma.min() ** 2, 1000 * self.vagueness())
        if self.discount is not None and not peak < most:
            raise InputError(
                "Where the data say nothing, the discount inflates the state's variance until the "
                "arithmetic has no digits. Leave out initial, or state another evolution."
            )
        return replace(self, peak=peak)

    def select(self, index: int | Ints) -> "StateSpace":
        names = "m0", "C0", "W", "held", "stretch", "learned"
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{n: row(a, index) for n, a in arrays.items() if a is not None})  # type: ignore[arg-type]

    def with_jumps(self, evolution: EvolutionSpec) -> "StateSpace":
        """With a stretch of 1 for each Student-t group, after one for the other states."""
        group = np.zeros(self.size, dtype=np.int64)
        for column, jump in enumerate(evolution.jumps, start=1):
            group[jump.states] = column
        stretch = np.ones((1, self.design.steps, 1 + len(evolution.jumps)))
        return replace(self, group=group, stretch=stretch)

    def next_W(self, C: Floats) -> Floats:
        """W for the step after the last, (lanes, p, p), given the last filtered variance."""
        W = self.W if self.held is None else self.W + self.held[:, -1]
        if self.discount is None:
            return W
        G = self.design.transition(self.design.steps)
        return W + discounted(G @ C @ G.T, self.discount, self.ceiling)

    def belief(self, batch: Batch) -> Belief:
        return Belief(batch.pack(self.m0), batch.pack(self.C0))

    def dynamics(self, batch: Batch, coupled: bool = False) -> Dynamics:
        """`coupled` says that the kernel may give a diagonal W covariances."""
        design = self.design
        p = self.size
        values = self.design.G.values
        diagonal = self.held is None and self.discount is None and not coupled
        diagonal &= bool(np.count_nonzero(self.W) == np.count_nonzero(self.W.diagonal(0, 1, 2)))
        G = batch.pack(np.hstack([values, np.zeros((len(values), 1))])[None])
        if self.learned is not None:
            batch.unpack(G)[:, :, self.entries] = row(self.learned, np.r_[batch.lanes])[:, None]
        return Dynamics(
            design.F,
            G,
            *design.patterns,
            batch.pack(self.W),
            0 if diagonal else p,
            batch.zeros(0, p, p) if self.held is None else batch.pack(self.held),
            np.zeros((0, p)) if self.discount is None else self.discount,
            np.full(p, self.ceiling),
            batch.pack(self.stretch),
            np.zeros(p, np.uint32) if self.group is None else self.group.astype(np.uint32),
            design.shock,
        )


def restrict(design: Design, states: Ints) -> Design:
    """The design of some states, in order, that the others do not feed. It has no shocks.

    The state after the design's last is a constant.
    """
    F = design.F
    rows, columns, values = design.G
    if design.size in states:
        F, values = (np.column_stack([each, np.ones(len(each))]) for each in (F, values))
        rows, columns = np.append(rows, design.size), np.append(columns, design.size)
    inside = np.isin(rows, states) & np.isin(columns, states)
    rows, columns = np.searchsorted(states, rows[inside]), np.searchsorted(states, columns[inside])
    F = np.ascontiguousarray(F[:, states])
    values = values[:, inside]
    if (values == values[0]).all():
        values = values[:1]
    return Design(design.steps, F, Sparse(rows, columns, values), np.zeros((0, len(states))))


@dataclass(frozen=True)
class Problem:
    """Observations of a state space, one quantile for each lane."""

    space: StateSpace
    y: Floats  # (lanes, T)
    likelihood: Likelihood  # It has every lane, so it sets their number
    sigma: Floats  # (lanes, 1 or T)
    df: Floats | None = None  # (lanes, groups): with it, the stretch is Student-t and unknown

    @property
    def tau(self) -> Floats:
        return np.asarray(self.likelihood.tau)

    def select(self, index: int | Ints) -> "Problem":
        likelihood = each_parameter(self.likelihood, lambda values: values[np.atleast_1d(index)])
        y, sigma = row(self.y, index), row(self.sigma, index)
        df = None if self.df is None else row(self.df, index)
        return Problem(self.space.select(index), y, likelihood, sigma, df)

    def pack_likelihood(self, batch: Batch) -> Likelihood:
        return each_parameter(self.likelihood, lambda values: batch.pack(values[:, None]))

    def pack(self, batch: Batch) -> tuple[Numbers, Likelihood, Numbers]:
        """y, the likelihood, and σ for each step."""
        sigma = np.broadcast_to(self.sigma, (len(self.sigma), self.y.shape[1]))
        return batch.pack(self.y), self.pack_likelihood(batch), batch.pack(sigma)
