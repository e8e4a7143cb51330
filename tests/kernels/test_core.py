"""The Gaussian core against a dense joint Gaussian, and against statsmodels."""

import math
from dataclasses import dataclass, replace

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from dqlm.engines.gaussian import GaussianPosterior, Smoother, noise_shapes, simulation_space
from dqlm.engines.space import StateSpace
from dqlm.kernels import simulation
from dqlm.kernels.batch import SCALAR, Batch, batches
from dqlm.kernels.lanes import LANES
from dqlm.kernels.wide import WIDE
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design

STEPS = 14
KINDS = {"double": SCALAR, "lanes": Batch(0, 1, LANES), "wide": Batch(0, 1, WIDE)}


@dataclass(frozen=True)
class Case:
    F: np.ndarray  # (1 or T, p)
    G: np.ndarray  # (1 or T, p, p)
    W: np.ndarray
    m0: np.ndarray
    C0: np.ndarray
    sites: np.ndarray
    shock: np.ndarray | None = None
    discount: np.ndarray | None = None
    held: np.ndarray | None = None
    stretch: np.ndarray | None = None  # (T,)
    vague: bool = False

    @property
    def space(self):
        shock = np.zeros((0, len(self.m0))) if self.shock is None else self.shock
        design = Design(STEPS, self.F, Sparse.of(self.G), shock)
        held = None if self.held is None else self.held[None]
        space = StateSpace(design, self.m0[None], self.C0[None], self.W[None], self.discount, held)
        if self.stretch is None:
            return space
        return replace(space, stretch=self.stretch[None, :, None])

    @property
    def evolutions(self):
        W = np.repeat(self.W[None], STEPS, axis=0)
        W = W if self.held is None else W + self.held[:STEPS]
        W = W if self.stretch is None else W * self.stretch[:, None, None]
        return W if self.shock is None else W + self.shock[:, None] * np.eye(len(self.m0))

    @property
    def loadings(self):
        """F, each state, then an arbitrary mixture that changes with time."""
        p = len(self.m0)
        F, mixture = np.broadcast_to(self.F, (STEPS, p)), np.cos(np.arange(STEPS * p))
        states = np.broadcast_to(np.eye(p), (STEPS, p, p))
        return np.concatenate([F[:, None], states, mixture.reshape(STEPS, 1, p)], axis=1)

    def joint(self):
        discount = 0.0 if self.discount is None else self.discount
        arrays = self.F, self.G, self.evolutions, self.m0, self.C0, self.sites
        return dense.joint(*arrays, discount, exact=self.vague)


def _cases():
    rng = np.random.default_rng(1)

    def variance(*shape):
        root = rng.standard_normal(shape)
        return root @ root.swapaxes(-1, -2) / 4

    precision = rng.gamma(2, 1, STEPS)
    sites = np.column_stack([precision, precision * rng.normal(5, 2, STEPS)])
    missing = sites * ~np.isin(np.arange(STEPS), [0, 5, 6, 7, STEPS - 1])[:, None]
    G = block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])[None].astype(float)
    F = np.array([[1.0, 0, 1, 0, 0]])
    full = Case(F, G, variance(5, 5), rng.standard_normal(5), 4 * variance(5, 7), sites)
    gaps = replace(full, sites=missing)
    singular = replace(gaps, W=np.diag([0.3, 0, 0.1, 0, 0]))
    shock = np.zeros((STEPS, 5))
    shock[0, 2], shock[6, 0], shock[9] = 3, 50, 2
    moving_G = rng.normal(0, 0.5, (STEPS, 5, 5)) * (rng.random((5, 5)) < 0.6)
    return {
        "full": full,
        "missing": gaps,
        "singular W": singular,
        "W of rank two": replace(gaps, W=variance(5, 2)),
        "static": replace(gaps, W=np.zeros((5, 5))),
        "singular C0": replace(gaps, C0=variance(5, 2)),
        "F and G vary": replace(gaps, F=rng.standard_normal((STEPS, 5)), G=moving_G),
        "shocks": replace(singular, shock=shock),
        "held": replace(singular, held=variance(STEPS + 1, 5, 5)),
        "stretched": replace(gaps, stretch=rng.gamma(1, 2, STEPS), shock=shock),
        "discounts": replace(gaps, discount=block_diag(np.full((2, 2), 0.1), np.full((3, 3), 0.3))),
        "vague": replace(singular, sites=sites, C0=1e9 * np.eye(5), vague=True),
        "vague and missing": replace(singular, C0=1e9 * np.eye(5), vague=True),
    }


CASES = _cases()
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_moments(moments, expected, tolerance):
    mean, variance = expected
    assert_allclose((moments[..., 0] - mean) / np.sqrt(variance), 0, atol=tolerance)
    assert_allclose(moments[..., 1], variance, rtol=tolerance)


def run(case, batch, future):
    core = Smoother(case.space, batch, case.loadings[:, 1:])
    core.forward(batch.pack(case.sites[None]))
    predicted = core.moments[0].copy()
    core.backward(future)
    return predicted, core.moments[0]


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in CASES for kind in KINDS if kind == "wide" or not CASES[name].vague],
)
def test_moments_match_the_dense_joint(name, kind):
    case = CASES[name]
    joint, tolerance = case.joint(), 1e-6 if case.vague else 1e-8
    predicted, smoothed = run(case, KINDS[kind], future=True)
    filtered = run(case, KINDS[kind], future=False)[1]
    assert_moments(predicted, dense.moments(joint.predicted, case.loadings), tolerance)
    assert_moments(filtered, dense.moments(joint.filtered, case.loadings), tolerance)
    assert_moments(smoothed, dense.moments(joint.smoothed, case.loadings), tolerance)


@pytest.mark.parametrize("power", range(3, 13))
def test_the_choice_of_number_keeps_digits_under_any_vague_prior(power):
    case = replace(CASES["vague and missing"], C0=10.0**power * np.eye(5))
    wide = case.space.needs_wide(np.ones(1))
    result = GaussianPosterior(case.space, case.sites, wide).marginals(case.loadings)
    expected = dense.moments(case.joint().smoothed, case.loadings)
    assert_moments(np.stack([result.mean, result.variance], axis=-1), expected, 1e-3)


@pytest.mark.parametrize("name", [n for n, c in CASES.items() if c.discount is None])
def test_moments_match_statsmodels(name):
    case = CASES[name]
    precision, shift = case.sites.T
    noise = 1 / np.where(precision > 0, precision, 1)
    G, W = np.broadcast_to(case.G, (STEPS, 5, 5)), case.evolutions
    peer = KalmanSmoother(1, 5, 5, tolerance=0)
    peer.bind(np.where(precision > 0, shift * noise, np.nan))
    peer["design"], peer["obs_cov"] = case.loadings[:, 0].T[None], noise[None, None]
    # statsmodels' step t leads out of t, where ours leads into it.
    peer["transition"], peer["state_cov"] = (np.roll(x, -1, 0).transpose(1, 2, 0) for x in (G, W))
    peer["selection"] = np.eye(5)
    if case.vague:  # Its doubles would lose the digits, so take its exact limit.
        peer.initialize_diffuse()
    else:
        peer.initialize_known(G[0] @ case.m0, G[0] @ case.C0 @ G[0].T + W[0])
    result = peer.smooth()
    belief = result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1)
    smoothed = run(case, KINDS["wide" if case.vague else "lanes"], future=True)[1]
    assert_moments(smoothed, dense.moments(belief, case.loadings), 1e-6)


@every_case
def test_draws_have_exactly_the_dense_mean_and_covariance(case):
    """A draw is affine in its variates: zeros give the mean, and unit vectors a root."""
    space, dynamics = case.space, case.space.dynamics(SCALAR)
    constant = case.held is None and case.discount is None
    moving = np.flatnonzero(np.diag(case.W)) if constant else np.arange(5)
    shapes = noise_shapes(dynamics, STEPS, len(moving))
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    variates = np.split(np.eye(ends[-1] + 1, ends[-1], k=-1), ends[:-1], axis=1)
    noise = [v.reshape(len(v), *shape).copy() for v, shape in zip(variates, shapes, strict=True)]
    states, work = np.empty((ends[-1] + 1, STEPS, 5)), simulation_space(space, SCALAR, moving)
    simulation.simulate(dynamics, case.sites, simulation.Noise(*noise), work, states)

    joint, tolerance = case.joint(), 1e-4 if case.vague else 1e-7
    covariance = joint.covariance.reshape(5 * STEPS, -1)
    sd, root = np.sqrt(np.diag(covariance)), (states[1:] - states[0]).reshape(ends[-1], -1)
    assert_allclose((states[0] - joint.mean).ravel() / sd, 0, atol=tolerance)
    assert_allclose((root.T @ root - covariance) / np.outer(sd, sd), 0, atol=tolerance)


def test_a_discount_fades_past_its_ceiling_in_the_kernel_as_in_numpy():
    case = CASES["discounts"]
    space = replace(case.space, ceiling=np.array([0.5, 100, 1, 100, 100]))
    core = Smoother(space, SCALAR, np.eye(5)[None])
    core.forward(np.zeros((STEPS, 2)))
    C, variances = case.C0[None], []
    for _ in range(STEPS):
        C = case.G @ C @ case.G[0].T + space.next_W(C)
        variances.append(np.diag(C[0]))
    assert_allclose(core.moments[0, :, 1:, 1], variances)
    assert space.next_W(C)[0, 0, 0] < case.space.next_W(C)[0, 0, 0] / 100


@pytest.mark.parametrize("least", [1, 2, 11])
def test_lanes_do_not_leak_into_each_other(least):
    case, factors = CASES["shocks"], np.geomspace(0.1, 10, 11)
    space = replace(case.space, W=factors[:, None, None] * case.W)
    sites = case.sites / factors[:, None, None]
    together = []
    for batch in batches(11, space.footprint(), least=least):
        core = Smoother(space, batch)
        core.forward(batch.pack(sites))
        core.backward()
        together.extend(core.moments[:, :, 0])
    for factor, moments in zip(factors, together, strict=True):
        alone = replace(case, W=factor * case.W, sites=case.sites / factor)
        assert_allclose(moments, run(alone, SCALAR, future=True)[1][:, 0], rtol=1e-9)
