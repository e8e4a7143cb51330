"""A panel's values: by the asymmetric Laplace at each quantile, or by one law for all."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.latent.observations import Update
from dqlm.engines.latent.sites import Likelihood
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.kernels.likelihood import tilt_each


@dataclass(frozen=True)
class EachQuantile:
    """A lane for each quantile."""

    y: Floats  # (lanes, series, T)
    taus: Floats
    sigma: Floats  # (lanes, series, 1)

    def repeated(self, times: int) -> "EachQuantile":
        return EachQuantile(*(own.repeat(times, axis=0) for own in (self.y, self.taus, self.sigma)))

    def update(self, f: Floats, q: Floats) -> Update:
        values = np.stack(np.broadcast_arrays(self.y - f, q, self.sigma), axis=1)
        for n, own in enumerate(values):
            tilt_each(AsymmetricLaplace(self.taus[n : n + 1]), own.reshape(3, -1))
        return Update(values[:, 2], values[:, 0], values[:, 1])

    def for_tuning(self, sites: Floats, paths: Floats) -> Floats:
        """Sites with the same pull, and each series' mean precision. Most have next to none,
        which says little of what another W would give."""
        seen = ~np.isnan(self.y)
        mean = sites[..., 0].sum(axis=2) / np.maximum(seen.sum(axis=2), 1)
        precision = seen * mean[..., None]
        return np.stack([precision, sites[..., 1] + (precision - sites[..., 0]) * paths], axis=-1)

    def draw_sites(self, paths: Floats, rng: np.random.Generator) -> Floats:
        """Given each mixing variable U, whose inverse is inverse Gaussian (Theorem 3.1)."""
        taus = self.taus[:, None, None]
        errors = self.y - paths
        b = 2 / (taus * (1 - taus))
        seen = ~np.isnan(errors)
        mean = b / (2 * np.where(seen, np.abs(errors) + 1e-7 * self.sigma, 1.0))
        inverse = np.maximum(rng.wald(mean, b / (4 * self.sigma)), 1e-9 / self.sigma)
        precision = seen * inverse / (b * self.sigma)
        shift = precision * np.nan_to_num(self.y - (0.5 - taus) * b / inverse)
        return np.stack([precision, shift], axis=-1)


@dataclass(frozen=True)
class OneLaw:
    """Each lane is the law's centre. The likelihood's own lanes are the series."""

    likelihood: Likelihood

    @property
    def y(self) -> Floats:
        return self.likelihood.observations.y[None]

    def repeated(self, times: int) -> "OneLaw":
        return self

    def of(self, series: Ints) -> Likelihood:
        whole = self.likelihood
        return replace(whole, observations=whole.observations[series], values=whole.values[series])

    def update(self, f: Floats, q: Floats) -> Update:
        found = self.likelihood.update(f, q)
        return found._replace(log_density=found.log_density[None])

    def for_tuning(self, sites: Floats, paths: Floats) -> Floats:
        return sites

    def log_density(self, paths: Floats, series: Ints) -> Floats:
        """(lanes, series), for those series' paths."""
        own = self.of(series)
        return np.array(
            [own.update(each[None], 0 * each[None]).log_density.sum(1) for each in paths]
        )


PanelValues: TypeAlias = EachQuantile | OneLaw
