"""What every engine returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.marginal import EVERY, Marginal, Steps
from dqlm.spec.layout import Design


class Posterior(Protocol):
    """The posterior of one quantile's states."""

    def path(self, steps: Steps = EVERY) -> Marginal:
        """F'θ at those steps."""

    def marginals(self, loadings: Floats, steps: slice = EVERY) -> Marginal:
        """z'θ, (steps, n), for loadings z of shape (1 or steps, n, p). `steps` may be `LAST`."""

    def project(self, future: Design, gain: Floats | None = None) -> Marginal:
        """F'θ at each step after the last. `gain` multiplies W at each of them."""

    def states(self, count: int, seed: np.random.SeedSequence) -> Floats:
        """Joint draws, (chains, draws, T, p). A sampler returns those it kept."""


def unsettled(gap: float, where: str = "") -> str:
    """The warning about sites that did not reach their fixed point."""
    return (
        f"Expectation propagation did not converge{where}: a gap of {gap:.2g} standard deviations "
        "is left. Check it with method='mcmc'."
    )


@dataclass(frozen=True)
class Estimate:
    """One quantile's results."""

    tau: float
    posterior: Posterior
    one_step: Floats
    log_score: Floats
    """The one-step log density of each observation; 0 where it is missing."""
    evidence: float
    sigma: Floats
    """(chains, draws, 1 or T). A point value is one chain of one draw."""
    W: Floats
    """(chains, draws, p, p), for the step after the last."""
    leave_one_out: Floats | None = None
    """(T, 2): the mean and variance of each step's quantile, without that step's observation."""
    stretch: Mapping[str, Floats] = field(default_factory=dict)
    """Draws of 1/λ_t, (chains, draws, T), for each Student-t group."""
    departures: tuple[str, ...] = ()
    """How a joint quantile was allowed to differ from the median."""
    warnings: tuple[str, ...] = ()
    skewness: Floats | None = None
    """The extended likelihood's γ, (chains, draws)."""
    learned: Mapping[str, Floats] = field(default_factory=dict)
    """Draws, (chains, draws), of any other numbers that were learned, by their names."""
