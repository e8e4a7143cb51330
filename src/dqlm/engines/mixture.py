"""Predictions that are mixtures of normals, and their quantiles."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.space import row
from dqlm.kernels.special import mixture_quantiles


@dataclass(frozen=True)
class NormalMixture:
    """Predictions of y, each array broadcasting to (lanes, steps, components).

    μ is N(mean, variance). The likelihood is only a working one, so the noise is taken as normal,
    with μ `offset` of its sds above its centre: y ~ N(mean − offset · noise, variance + noise²).
    """

    offset: Floats  # (lanes,)
    mean: Floats
    variance: Floats
    noise: Floats
    weight: Floats

    def lane(self, n: int) -> "NormalMixture":
        arrays = self.offset, self.mean, self.variance, self.noise, self.weight
        return NormalMixture(*(row(values, n) for values in arrays))

    def quantiles(self, z: Floats) -> Floats:
        """(len(z), steps): lane n at the normal score z[n]. A lone lane serves every score."""
        result = np.empty((len(z), self.mean.shape[1]))
        if self.mean.shape[2] == 1:
            for n, own in enumerate(result):  # In place and by lane, so that it stays in cache
                lane = min(n, len(self.offset) - 1)
                noise = row(self.noise, n)[0, :, 0]
                np.sqrt(np.add(self.variance[lane, :, 0], noise**2, out=own), out=own)
                own *= z[n]
                own += self.mean[lane, :, 0]
                own -= self.offset[lane] * noise
            return result
        sd = np.sqrt(self.variance + self.noise**2)
        each = self.mean - self.offset[:, None, None] * self.noise + z[:, None, None] * sd
        weight, sd = (
            np.array(np.broadcast_to(x, each.shape), order="C") for x in (self.weight, sd)
        )
        mixture_quantiles(z, each, weight, sd, result)
        return result


def scores(taus: Floats) -> Floats:
    return np.array([NormalDist().inv_cdf(tau) for tau in taus])
