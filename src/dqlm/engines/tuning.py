"""Point values for σ, W and the spread, by maximising the filter's penalised likelihood.

Parameters are searched as logs and logits, and stated priors are maximised as densities of those,
so that no mode sits at zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines import filter as filtering
from dqlm.engines.filter import Volatility
from dqlm.engines.space import Problem, StateSpace
from dqlm.settings import Settings
from dqlm.spec.components import Regression, Transfer
from dqlm.spec.evolution import Wishart
from dqlm.spec.system import ScalePrior, System

_SPREAD_CENTRE = np.array([3.0, 2.2, 0.0])
_SPREAD_SD = np.array([1.0, 1.5, 2.0])
"""The prior on the logits of the spread's memory, weight and follow."""
_SPREAD_LEAST = 40
"""Fewer observations than this cannot show a moving spread."""
_DIFFERENCE = 0.02
"""The step of a finite difference."""
_LENGTHS = np.array([4.0, 2.2, 1.4, 1.0, 0.6, 0.3, 0.1, 0.02])
"""The multiples of a Newton step that are tried."""
_LONGEST = 1.5
_STILL = 3.0
"""What is taken from the log sd of a coefficient that shows no movement."""


@dataclass(frozen=True)
class Hyperparameters:
    """Values for each lane."""

    sigma: Floats
    W: Floats
    volatility: Volatility = filtering.CONSTANT
    skewness: Floats | None = None

    def problem(self, system: System, y: Floats, tau: Floats | float) -> Problem:
        likelihood = system.likelihood(np.full(len(self.sigma), tau), self.skewness)
        return Problem(StateSpace.of(system, self.W), y[None], likelihood, self.sigma[:, None])


def least_sigma(system: System, floor: float = 1e-4) -> float:
    """Below this, the prior's variance would take all the digits of σ²."""
    return max(math.sqrt(StateSpace.of(system, system.C0[None]).vagueness() / 1e13), floor)


def usual_W(system: System, size: float) -> Floats:
    """A plausible W when σ is about `size`."""
    W = system.evolution.fixed.copy()
    for variance in system.evolution.variances:
        W[variance.states, variance.states] = (size * variance.usual) ** 2
    for block in system.evolution.wisharts:
        W[np.ix_(block.states, block.states)] = block.scale / block.df
    return W


def _wishart(block: Wishart, x: Floats) -> tuple[Floats, Floats]:
    """W = BLL'B', where L is lower triangular with log diagonal, and BB' is the prior's centre."""
    size = len(block.states)
    rows, columns = np.tril_indices(size)
    L = np.zeros((len(x), size, size))
    L[:, rows, columns] = np.where(rows == columns, np.exp(x), x)
    root = np.linalg.cholesky(block.scale / block.df) @ L
    # The inverse Wishart density, times the Jacobian of x ↦ W.
    log_prior = -x[:, rows == columns] @ (block.df + np.arange(size))
    log_prior -= block.df / 2 * (np.linalg.inv(L) ** 2).sum(axis=(1, 2))
    return root @ root.transpose(0, 2, 1), log_prior


@dataclass(frozen=True)
class Unknowns:
    """A vector x: γ's logit, log σ, log sds, inverse Wishart entries, then the spread's logits."""

    system: System
    size: float
    """Roughly σ. It centres the search and the penalties."""
    sigma: float | None
    """σ, unless it is searched."""
    free_W: Floats | None = None
    """A W that settles the variances that have no prior, unless they are searched."""
    spread: bool = False
    outlier_limit: float = Settings.outlier_limit
    skewed_at: float | None = None
    """The quantile, if the extended likelihood's γ is searched."""

    @property
    def variances(self) -> list[int]:
        every = enumerate(self.system.evolution.variances)
        return [n for n, variance in every if variance.half_cauchy or self.free_W is None]

    def starts(self) -> Floats:
        """A coarse grid over σ and over all the variances together."""
        entries = sum(math.comb(len(w.states) + 1, 2) for w in self.system.evolution.wisharts)
        sigmas = [[-1.5], [0.0]] if self.sigma is None else [[]]
        moves = [-3.0, -1.5, 0.0, 1.5] if self.variances else [0.0]
        rows = [[*s, *[m] * len(self.variances), *[0.0] * entries] for s in sigmas for m in moves]
        if self.skewed_at is not None:
            rows = [[logit, *row] for logit in (-1.5, 0.0, 1.5) for row in rows]
        return np.array(rows)

    def decode(self, x: Floats, floor: float) -> tuple[Hyperparameters, Floats]:
        """The values that each row of x stands for, and their log prior."""
        evolution = self.system.evolution
        stated = self.system.scale
        x = np.clip(x, -25, 25)
        log_prior = np.zeros(len(x))
        sigma = np.full(len(x), self.sigma or 0.0)
        skewness = None
        size = np.full(len(x), self.size)
        if (tau := self.skewed_at) is not None:
            from dqlm.distributions import ExAL

            place = 1 / (1 + np.exp(-np.clip(x[:, 0], -12, 12)))
            x = x[:, 1:]
            lower, upper = ExAL.gamma_range(tau)
            skewness = lower + (upper - lower) * place
            log_prior = 2 * np.log(place * (1 - place))
            size *= 3 / ExAL(tau, gamma=skewness).std()  # So that γ leaves the noise's sd alone
        if self.sigma is None:
            sigma = floor + size * np.exp(x[:, 0])
            x = x[:, 1:]
            if isinstance(stated, ScalePrior):
                log_prior -= stated.shape * np.log(sigma) + stated.scale / sigma
            else:  # Flat in σ, but not for ever: one observation would not stop it rising.
                log_prior += np.log(sigma) - np.log1p(sigma / (1000 * self.size))
        W = np.repeat(
            (evolution.fixed if self.free_W is None else self.free_W)[None], len(x), axis=0
        )
        for n in self.variances:
            variance = evolution.variances[n]
            usual = variance.usual[0] * self.size
            sd = usual * np.exp(x[:, 0])
            x = x[:, 1:]
            log_prior += np.log(sd) - np.log1p((sd / (variance.half_cauchy or 2 * usual)) ** 2)
            W[:, variance.states, variance.states] = (
                np.outer(sd, variance.usual / variance.usual[0]) ** 2
            )
        for block in evolution.wisharts:
            count = math.comb(len(block.states) + 1, 2)
            W[:, block.states[:, None], block.states], density = _wishart(block, x[:, :count])
            log_prior = log_prior + density
            x = x[:, count:]
        volatility = Volatility(2 * sigma, limit=self.outlier_limit)
        if self.spread:
            log_prior -= (((x - _SPREAD_CENTRE) / _SPREAD_SD) ** 2).sum(axis=1) / 2
            memory, weight, follow = (1 / (1 + np.exp(-x))).T
            follows = not (evolution.fixed.any() or evolution.discounts.any())
            follows &= not (
                evolution.has_prior or evolution.jumps
            )  # A stated W means what it says.
            volatility = Volatility(
                2 * sigma, memory, 0.99 * weight, follow * follows, self.outlier_limit
            )
        return Hyperparameters(sigma, W, volatility, skewness), log_prior


class _Objective:
    def __init__(self, unknowns: Unknowns, y: Floats, tau: float) -> None:
        self._unknowns = unknowns
        self._y = y
        self._tau = tau
        self._floor = least_sigma(unknowns.system)

    def __call__(self, x: Floats) -> Floats:
        values, log_prior = self._unknowns.decode(x, self._floor)
        problem = values.problem(self._unknowns.system, self._y, self._tau)
        return filtering.run(problem, values.volatility, record=False).evidence + log_prior

    def stilled(self, x: Floats, settings: Settings) -> Floats:
        """With next to no movement in each coefficient that the likelihood does not show moving.

        The penalty keeps every variance from zero, which would draw a change where there is none.
        """
        unknowns = self._unknowns
        system = self._unknowns.system
        first = (unknowns.skewed_at is not None) + (unknowns.sigma is None)
        variances = [system.evolution.variances[n] for n in unknowns.variances]
        effects = (p for p in system.layout.parts if isinstance(p.component, Regression | Transfer))
        states = [n for part in effects for n in range(part.states.start, part.states.stop)]
        free = [n for n, v in enumerate(variances) if not v.half_cauchy and v.states[0] in states]
        if not free:
            return x
        points = np.vstack([x, x - _STILL * np.eye(len(x))[first + np.array(free)]])
        evidence = self(points) - unknowns.decode(points, self._floor)[1]
        is_still = evidence[0] - evidence[1:] < settings.spread_evidence
        return np.asarray(x + (points[1:] - x)[is_still].sum(axis=0))

    def at(self, x: Floats) -> Hyperparameters:
        return self._unknowns.decode(x[None], self._floor)[0]


def tune(unknowns: Unknowns, y: Floats, tau: float, settings: Settings) -> Hyperparameters:
    """The best values, as one lane. A moving spread is taken only if the data support it."""
    unknowns = replace(unknowns, outlier_limit=settings.outlier_limit)
    constant = _Objective(replace(unknowns, spread=False), y, tau)
    starts = unknowns.starts()
    if starts.size == 0:
        return constant.at(starts[0])
    x, best = maximise(constant, starts)
    if unknowns.spread and np.isfinite(y).sum() >= _SPREAD_LEAST:
        moving = _Objective(unknowns, y, tau)
        grid = [(m, w, f) for m in (2.0, 3.5) for w in (0.7, 2.5) for f in (-1.5, 1.5)]
        starts = np.array([[*x, *logits] for logits in grid])
        if moving(starts).max() > best - 2 * settings.spread_evidence:
            x_moving, score = maximise(moving, starts)
            if score > best + settings.spread_evidence:
                return moving.at(moving.stilled(x_moving, settings))
    return constant.at(constant.stilled(x, settings))


def maximise(
    objective: Callable[[Floats], Floats], starts: Floats, tolerance: float = 0.01
) -> tuple[Floats, float]:
    """BFGS from the best row of `starts`. `objective` maps (n, k) points to n log densities.

    It asks for several points at a time, so that they run as lanes.
    Coordinates should be logs or logits, so that a step of 1 is a moderate one in each.
    """

    def values_at(points: Floats) -> Floats:
        values = objective(points)
        return np.where(np.isfinite(values), values, -1e100)

    values = values_at(starts)
    x = starts[values.argmax()]
    best = values.max()
    size = len(x)
    offsets = _DIFFERENCE * np.eye(size)
    hessian = np.eye(size)
    step = None
    previous = np.zeros(size)
    for _ in range(30 + 3 * size if size else 0):
        above, below = values_at(np.vstack([x + offsets, x - offsets])).reshape(2, size)
        gradient = (above - below) / (2 * _DIFFERENCE)
        if step is None:
            hessian = np.diag(np.maximum((2 * best - above - below) / _DIFFERENCE**2, 0.5))
        elif (change := previous - gradient) @ step > 1e-10:
            pushed = hessian @ step
            hessian += np.outer(change, change) / (change @ step)
            hessian -= np.outer(pushed, pushed) / (pushed @ step)
        direction = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        if direction @ gradient < tolerance:
            break
        direction /= max(np.abs(direction).max() / _LONGEST, 1.0)
        values = values_at(x + _LENGTHS[:, None] * direction)
        if values.max() <= best:
            break
        step = _LENGTHS[values.argmax()] * direction
        previous = gradient
        x = x + step
        best = values.max()
    return x, float(best)
