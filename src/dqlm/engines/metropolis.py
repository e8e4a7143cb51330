"""The sampler's steps for learned entries of G and degrees of freedom, between Gibbs sweeps.

Given the sites, the states integrate out, so a proposal is judged by a Kalman filter's evidence.
The states are then drawn again. ν is also drawn given the innovations, with λ integrated out.
"""

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.engines.gaussian import Smoother, noise_shapes
from dqlm.engines.passes import site_evidence
from dqlm.engines.space import StateSpace
from dqlm.kernels import simulation
from dqlm.kernels.batch import Batch
from dqlm.kernels.lanes import Numbers
from dqlm.kernels.steps import Dynamics
from dqlm.spec.evolution import EvolutionSpec
from dqlm.spec.learned import degrees_of_freedom

_KNOTS = np.array([-40.0, -6, -4.5, *np.linspace(-3.5, 3.5, 15), 4.5, 6, 40])
"""Normal scores of log λ. No draw passes the outermost."""


def _log_gamma_quantiles(df: Floats) -> Floats:
    """Those of log λ at `_KNOTS`, for `df` (lanes, 1). The outermost go on in a straight line."""
    from scipy.special import gammaincinv, ndtr

    inner = np.log(gammaincinv(df / 2, ndtr(_KNOTS[1:-1])) * 2 / df)
    reach = (_KNOTS[-1] - _KNOTS[-2]) / (_KNOTS[-2] - _KNOTS[-3])
    ends = inner[:, [0, -1]] + reach * (inner[:, [0, -1]] - inner[:, [1, -2]])
    return np.hstack([ends[:, :1], inner, ends[:, 1:]])


def _log_gamma_density(logs: Floats, df: Floats) -> Floats:
    """That of log λ, summed over the steps. `df` is (lanes, 1)."""
    from scipy.special import gammaln

    half = df / 2
    return np.asarray((half * (np.log(half) + logs - np.exp(logs)) - gammaln(half)).sum(axis=1))


def _student_density(squares: Floats, size: int, df: Floats) -> Floats:
    from scipy.special import gammaln

    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df)
    return np.asarray((constant - (df + size) / 2 * np.log1p(squares / df)).sum(axis=1))


class StructureSteps:
    """They work in place on one batch's packed arrays, and take over the draws of λ."""

    def __init__(
        self,
        space: StateSpace,
        evolution: EvolutionSpec,
        batch: Batch,
        state: tuple[Dynamics, simulation.Simulation, Numbers],
        streams: list[np.random.Generator],
    ) -> None:
        self._dynamics, self._draw, self._sites = state
        self._entries = evolution.learned
        self._jumps = evolution.jumps
        self._batch = batch
        self._streams = streams
        self._moving = evolution.moving
        self._core = Smoother(space, batch, shared=(self._dynamics, self._draw.initial))
        shapes = noise_shapes(self._dynamics, space.design.steps, len(self._moving))
        self._noise = simulation.Noise(*(batch.zeros(1, *shape) for shape in shapes))
        self._states = batch.zeros(1, space.design.steps, space.size)
        self._stretch = batch.unpack(self._dynamics.stretch)
        self._W = batch.unpack(self._dynamics.W)
        self._variances = [each for each in evolution.variances if each.half_cauchy]
        self.df_scores = self._normal(len(self._jumps))
        self.scores = np.zeros((len(streams), 0))
        if entries := self._entries:
            self.scores = entries.scores + self._normal(len(entries.names)) @ entries.root.T
        self.put()

    def put(self, scores: Floats | None = None) -> None:
        if entries := self._entries:
            values = entries.values(self.scores if scores is None else scores)
            self._batch.unpack(self._dynamics.G)[:, :, entries.entries] = values[:, None]

    @property
    def values(self) -> Floats:
        """(lanes, the evolution's `learned_names`)."""
        own = self._entries.values(self.scores) if self._entries else self.scores
        is_learned = np.array([jump.is_learned for jump in self._jumps], dtype=bool)
        return np.hstack([own, degrees_of_freedom(self.df_scores[:, is_learned])])

    def _normal(self, *shape: int) -> Floats:
        return np.array([stream.standard_normal(shape) for stream in self._streams])

    def _step(self, size: int) -> Floats:
        """Of random length, since the conditional posterior's width is not known."""
        normal = self._normal(size + 1)
        return np.asarray(normal[:, 1:] * np.exp(0.7 * normal[:, :1]) / np.sqrt(size))

    def _accepts(self, log_ratio: Floats) -> Bools:
        return log_ratio > -np.array([stream.standard_exponential() for stream in self._streams])

    def _evidence(self) -> Floats:
        self._core.forward(self._sites)
        return site_evidence(self._batch.unpack(self._sites), self._core.moments[:, :, 0])

    def _move_entries(self, root: Floats) -> None:
        proposed = self.scores + 1.5 * self._step(len(root)) @ root.T
        before = self._evidence() - (self.scores**2).sum(axis=1) / 2
        self.put(proposed)
        after = self._evidence() - (proposed**2).sum(axis=1) / 2
        self.scores = np.where(self._accepts(after - before)[:, None], proposed, self.scores)
        self.put()

    def _move_df_with_weights(self, n: int) -> None:
        """Each λ keeps its rank in its prior, which mixes where the data say little of it.

        Unknown variances move too, such that W/λ stays the same at a random rank.
        """
        scores = self.df_scores[:, [n]]
        logs = -np.log(self._stretch[:, :, n + 1])
        proposed = scores + 0.4 * self._step(1)
        df, new_df = degrees_of_freedom(scores), degrees_of_freedom(proposed)
        old, new = _log_gamma_quantiles(df), _log_gamma_quantiles(new_df)
        lanes = np.arange(len(df))[:, None]
        piece = (logs[..., None] > old[:, None, 1:-1]).sum(axis=2)
        slopes = (np.diff(new) / np.diff(old))[lanes, piece]
        new_logs = new[lanes, piece] + slopes * (logs - old[lanes, piece])
        ratio = np.log(slopes).sum(axis=1) + (scores**2 - proposed**2)[:, 0] / 2
        ratio += _log_gamma_density(new_logs, new_df) - _log_gamma_density(logs, df)
        ratio -= self._evidence()

        pivot = np.searchsorted(_KNOTS, self._normal(1) / 2 - 2).clip(1, len(_KNOTS) // 2)
        factor = np.exp((new - old)[lanes, pivot])
        before = self._W.copy()
        for variance in self._variances:
            if (states := variance.states)[0] in self._jumps[n].states:
                self._W[:, states, states] *= factor
                shares = np.array([before, self._W])[:, :, states[0], states[0]]
                shares /= variance.half_cauchy**2
                ratio += np.diff(np.log(shares) / 2 - np.log1p(shares), axis=0)[0]
        self._stretch[:, :, n + 1] = np.exp(np.minimum(-new_logs, 60))
        accepted = self._accepts(ratio + self._evidence())[:, None]
        self._W[:] = np.where(accepted[..., None], self._W, before)
        self._stretch[:, :, n + 1] = np.exp(-np.where(accepted, new_logs, logs))
        self.df_scores[:, [n]] = np.where(accepted, proposed, scores)

    def _draw_weights(self, n: int, whitened: Floats) -> None:
        jump = self._jumps[n]
        scores = self.df_scores[:, [n]]
        squares = (whitened[..., np.isin(self._moving, jump.states)] ** 2).sum(axis=2)
        df = np.full(scores.shape, jump.df)
        size = len(jump.states)
        if jump.is_learned:
            proposed = scores + 0.4 * self._step(1)
            before, after = (
                _student_density(squares, size, degrees_of_freedom(each)) - each[:, 0] ** 2 / 2
                for each in (scores, proposed)
            )
            scores = np.where(self._accepts(after - before)[:, None], proposed, scores)
            self.df_scores[:, [n]] = scores
            df = degrees_of_freedom(scores)
        shapes = zip(self._streams, (df[:, 0] + size) / 2, strict=True)
        gamma = np.array([each.standard_gamma(shape, squares.shape[1]) for each, shape in shapes])
        self._stretch[:, :, n + 1] = (df + squares) / (2 * gamma)

    def run(self) -> None:
        if self._entries:
            self._move_entries(self._entries.root)
        for n, jump in enumerate(self._jumps):
            if jump.is_learned:
                self._move_df_with_weights(n)
        for each in self._noise:
            self._batch.unpack(each)[:] = self._normal(*each.shape)
        simulation.simulate(self._dynamics, self._sites, self._noise, self._draw, self._states)
        for n in range(len(self._jumps)):
            self._draw_weights(n, self._batch.unpack(self._noise.evolution)[:, 0])
