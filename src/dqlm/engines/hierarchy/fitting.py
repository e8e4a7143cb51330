"""Calibrate the hierarchy at the centre, and then fit it at every quantile.

As for one series, W and the noise are calibrated at the median and held by both engines.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints, evenly
from dqlm.engines.calibration import MEDIAN
from dqlm.engines.hierarchy.observations import EachQuantile, OneLaw, PanelValues
from dqlm.engines.hierarchy.propagation import Moments, Propagation, moments
from dqlm.engines.hierarchy.sampler import sampled_moments
from dqlm.engines.hierarchy.tree import Departures, Prior, Tree
from dqlm.engines.hierarchy.tuning import RADIUS, Patterns, Variances
from dqlm.engines.importance import best_within, laplace_points
from dqlm.engines.latent.fitting import RATE_LAW, RATE_SIZE, value_law
from dqlm.engines.latent.observations import Exact, Observations, family_values
from dqlm.engines.latent.sites import Likelihood
from dqlm.engines.marginal import Gaussian
from dqlm.engines.posterior import unsettled
from dqlm.engines.residuals import learning_rates
from dqlm.engines.solve import Engine
from dqlm.spec.system import System

_MOST_ROUNDS = 16
_SETTLED = 0.2
"""A change of every log sd that is too small to tune again for."""
_LAW_VALUES = 20_000
"""About the most values that the law's few numbers are learned from."""
_SIZE_VARIANCE = np.pi / 2 - 1
"""The relative variance of a normal's absolute value."""
_TOLERANCE, _UNSETTLED = 0.01, 0.1


@dataclass(frozen=True)
class PanelFit:
    moments: Moments
    """With a lane for each quantile, in working units."""
    prior: Prior
    noise: Floats
    """σ, (quantiles, series), where each quantile has a hierarchy of its own."""
    root_draws: list[Floats]
    """The sampler's, each (chains, draws, T)."""
    warnings: tuple[str, ...]


def _sizes(residuals: Floats) -> Floats:
    """Each series' mean absolute one, shrunk to the panel's usual size.

    That is worth at least two values, and more if the sizes differ by little more than chance.
    """
    magnitudes = np.abs(residuals)
    counts = (~np.isnan(residuals)).sum(axis=1)
    limits = 10 * np.nanquantile(np.c_[magnitudes, 0 * counts], 0.9, axis=1, method="higher")
    sums = np.nansum(np.minimum(magnitudes, limits[:, None]), axis=1)
    own = sums / np.maximum(counts, 1)
    usual = float(np.median(own)) or 0.01
    chance = np.mean(_SIZE_VARIANCE / np.maximum(counts, 1))
    between = np.mean(np.log(np.maximum(own / usual, 1e-6)) ** 2) - chance
    between = max(between, chance * np.sqrt(2 / len(own)))  # Its standard error
    worth = max(_SIZE_VARIANCE / between, 2.0)
    return np.asarray((sums + worth * usual) / (counts + worth))


def _residuals(y: Floats, fit: Propagation, sizes: Floats) -> Floats:
    """Those of leaving each value out, at the size of the noise alone."""
    assert fit.cavity is not None
    f, q = fit.cavity.mean[0], fit.cavity.variance[0]
    return np.asarray((y - f) / np.sqrt(1 + 2 / np.pi * q / sizes[:, None] ** 2))


def _each_quantile(
    y: Floats, taus: Floats, residuals: Floats, system: System
) -> tuple[EachQuantile, Floats]:
    """Also return what was taken off each series: its size times the panel's quantile of noise."""
    sizes = _sizes(residuals)
    alike = residuals / sizes[:, None]
    alike = alike[~np.isnan(alike)].clip(-30, 30)
    alike = alike[evenly(len(alike), 200_000)]
    sigma = np.outer(learning_rates(alike, taus) * np.abs(alike).mean(), sizes).clip(1e-4)
    sigma = np.full(sigma.shape, system.scale) if isinstance(system.scale, float) else sigma
    offsets = np.outer(np.quantile(alike, taus) - np.median(alike), sizes) * system.has_constant
    return EachQuantile(y - offsets[..., None], taus, sigma[..., None]), offsets


@dataclass(frozen=True)
class _LawSearch:
    """The series share the law. Values that are seen exactly have it in units of their size."""

    observations: Observations
    log_sizes: Floats

    def at(self, x: Floats) -> tuple[Likelihood, float]:
        law = value_law(0.5) if isinstance(self.observations, Exact) else RATE_LAW
        values, log_prior = law.decode(x[None, :3])
        own, for_family = family_values(self.observations, x[None, 3:])
        values = np.tile(np.append(values, own), (len(self.log_sizes), 1))
        values[:, 0] += self.log_sizes
        return Likelihood(self.observations, law, values), (log_prior + for_family).item()

    def density(self, cavity: Gaussian, points: Floats) -> Floats:
        count, steps = self.observations.y.shape
        series = np.array(evenly(count, max(_LAW_VALUES // steps, 2)))
        some = _LawSearch(self.observations[series], self.log_sizes[series])
        own = cavity[:, series]
        each = (some.at(x) for x in points)
        return np.array(
            [law.update(own.mean, own.variance).log_density.sum() + prior for law, prior in each]
        )

    def distances(self, cavity: Gaussian, x: Floats, taus: Floats) -> Gaussian:
        """Each quantile's from the centre, (quantiles, series), with the error of the law."""
        points = laplace_points(partial(self.density, cavity), x, 64)
        law = self.at(x)[0].law
        h, a, b = law.decode(np.vstack([x, points])[:, :3])[0].T
        unit = np.array([np.exp(h) * law.quantile(tau, a, b) for tau in taus])
        mean = np.outer(unit[:, 0], np.exp(self.log_sizes))
        # Where the spread may be nil, its log's normal has a tail that the posterior lacks.
        low, high = np.quantile(unit[:, 1:], [0.16, 0.84], axis=1)
        variance = np.outer((high - low) ** 2 / 4, np.exp(2 * self.log_sizes))
        if isinstance(self.observations, Exact):
            variance += (
                _SIZE_VARIANCE * mean**2 / (2 + (~np.isnan(self.observations.y)).sum(axis=1))
            )
        return Gaussian(mean, variance)


def _start(
    system: System, tree: Tree, observations: Observations
) -> tuple[Propagation, Variances, Floats]:
    """With normal sites, whose size comes from the changes between steps."""
    own = [np.full((1, 1), median) for median, _ in observations.parameters.values()]
    guess, doubt = observations.rough(own)
    filled = np.where(np.isnan(guess).all(axis=1, keepdims=True), 0, guess)
    low, middle, high = np.nanquantile(filled, [0.02, 0.5, 0.98], axis=1)
    guess = np.clip(guess, (2 * low - middle)[:, None], (2 * high - middle)[:, None])
    sizes = _sizes(np.diff(guess, axis=1, append=np.nan) / np.sqrt(2))
    size = float(np.median(sizes)) / 2
    if not isinstance(observations, Exact):
        sizes = np.full(len(sizes), 2 * RATE_SIZE)
        size = RATE_SIZE
    precision = np.where(np.isnan(guess), 0, 1 / (doubt + 2 * sizes[:, None] ** 2))
    sites = np.stack([precision, precision * np.nan_to_num(guess)], axis=-1)[None]
    shared = Patterns.of_departures(system, tree.F.mean(axis=(0, 1)), size, middle.std() + size)
    patterns = [Patterns.of_root(system, size), *[shared] * (len(tree.nodes) - 1)]
    x = [np.r_[np.zeros(len(each.C0)), -np.ones(len(each.W))][None] for each in patterns]
    fit = Propagation(Departures.zeros(tree), sites)
    return fit, Variances(system, patterns, x, np.ones(len(sizes))), sizes


def _by_node(tree: Tree, distances: Gaussian) -> Moments:
    """Each series' constant distance, (quantiles, series), and their mean for a group."""
    paths = []
    for nodes in tree.nodes:
        counts = np.bincount(nodes)
        each = (distances.mean, distances.variance)
        mean, variance = (np.array([np.bincount(nodes, row) for row in x]) / counts for x in each)
        paths.append(Gaussian(mean[..., None], variance[..., None]))
    return Moments(paths, [Gaussian(*np.zeros((2, len(distances.mean), 1, 1, 1)))] * len(paths))


def _sum(first: Moments, second: Moments, weights: Floats | None = None) -> Moments:
    """As if their errors were independent. `weights` multiply the second's lanes."""

    def add(a: Gaussian, b: Gaussian) -> Gaussian:
        w = 1.0 if weights is None else weights.reshape(-1, *[1] * (b.mean.ndim - 1))
        return Gaussian(a.mean + w * b.mean, a.variance + w * b.variance)

    return Moments(*([*map(add, a, b)] for a, b in zip(first, second, strict=True)))


class _Stage(NamedTuple):
    """A hierarchy whose variances are settled."""

    fit: Propagation
    variances: Variances
    values: PanelValues

    def finish(self, engine: Engine, states: Ints) -> tuple[Moments, list[Floats], float]:
        """Also the sampler's draws of the root's paths, and how far the fast engine still moves."""
        prior = self.variances.prior()
        move = self.fit.run(prior, self.values, _TOLERANCE, 60)
        if engine.method != "mcmc":
            return moments(self.fit, prior, states), [], move
        found, draws = sampled_moments(self.fit, prior, self.values, engine.sampling, states)
        return found, [*draws], 0.0


def _centre(
    system: System, tree: Tree, observations: Observations, has_one_law: bool
) -> tuple[_Stage, Floats, Floats]:
    """The median, or the law's centre. Also each series' size of noise, and the law's unknowns."""
    fit, variances, sizes = _start(system, tree, observations)
    y = observations.y
    is_exact = isinstance(observations, Exact)
    sites = fit.sites
    x = np.r_[-0.5, np.zeros(2 + len(observations.parameters))]
    fit.solve(variances.prior())
    values: PanelValues
    for n in range(_MOST_ROUNDS):
        before = np.concatenate([x, *(own[0] for own in variances.x)])
        for level in range(len(tree.nodes)):
            variances = variances.tuned(fit.departures, sites, level, only_C0=False)
        if n % 2 == 0:
            variances = variances.with_factors(fit.departures, sites)
        fit.solve(variances.prior())
        assert fit.cavity is not None
        if is_exact:
            residuals = _residuals(y, fit, sizes)
            sizes = _sizes(residuals)
        if has_one_law:
            search = _LawSearch(observations, np.log(sizes) * is_exact)
            # Until the paths have settled, their errors would pass for the law's shape.
            x = best_within(partial(search.density, fit.cavity), x[None], RADIUS) if n > 1 else x
            values = OneLaw(search.at(x)[0])
        else:
            values = _each_quantile(y, MEDIAN, residuals, system)[0]
        fit.run(variances.prior(), values, 0.15, 8)
        sites = values.for_tuning(fit.sites, fit.departures.paths)
        after = np.concatenate([x, *(own[0] for own in variances.x)])
        if n > 2 and np.abs(after - before).max() < _SETTLED:
            break
    return _Stage(fit, variances, values), sizes, x


def _quantiles(centre: _Stage, values: EachQuantile, follow: bool) -> _Stage:
    """A hierarchy for each quantile. One that follows the median is fitted to its residuals, so
    it moves only as far as the quantile's distance does. Otherwise it has the median's W."""
    tree = centre.fit.departures.tree
    count = len(values.taus)
    variances = centre.variances
    sites = centre.values.for_tuning(centre.fit.sites, centre.fit.departures.paths)
    x = [own.repeat(count, axis=0) - 1.5 * follow for own in variances.x]
    if follow:
        sites[..., 1] = 0
        variances = replace(variances, system=replace(variances.system, m0=0 * variances.system.m0))
    departures = Departures.zeros(tree) if follow else centre.fit.departures
    fit = Propagation(departures.repeated(count), sites.repeat(count, axis=0))
    variances = replace(variances, x=x)
    for _ in range(1 + follow):
        fit.solve(variances.prior())
        fit.run(variances.prior(), values, 0.05, 4)
        sites = values.for_tuning(fit.sites, fit.departures.paths)
        for level in range(len(tree.nodes)):
            variances = variances.tuned(fit.departures, sites, level, only_C0=not follow)
    return _Stage(fit, variances, values)


def fit_hierarchy(
    engine: Engine,
    system: System,
    tree: Tree,
    observations: Observations,
    taus: Floats,
    sharing: Literal["law", "median", "nothing"],
    states: Ints,
) -> PanelFit:
    """`system` has the root's prior, and `sharing` says what the quantiles have in common.

    The moments are those of the paths, and of `states`.
    """
    centre, sizes, x = _centre(system, tree, observations, sharing == "law")
    fit = centre.fit
    prior = centre.variances.prior()
    noise = np.zeros((0, len(sizes)))
    y = observations.y
    assert fit.cavity is not None
    if sharing == "law":
        search = _LawSearch(observations, np.log(sizes) * isinstance(observations, Exact))
        distances = search.distances(fit.cavity, x, taus)
        found, draws, move = centre.finish(engine, states)
    else:
        # A residual is too small beside the fitted path, and as much too large beside the cavity.
        median = (fit.departures.paths[0] + fit.cavity.mean[0]) / 2 * (sharing == "median")
        values, offsets = _each_quantile(y - median, taus, _residuals(y, fit, sizes), system)
        distances = Gaussian(offsets, 0 * offsets)
        noise = values.sigma[..., 0]
        stage = _quantiles(centre, values, sharing == "median")
        found, draws, move = stage.finish(engine, states)
        own = stage.variances.prior()
        if sharing == "median":
            central, more, other = centre.finish(engine, states)
            found = _sum(central, found, 1.0 * (taus != 0.5))
            draws += more
            move = max(move, other)
            weights = (taus != 0.5)[:, None, None]
            C0 = [a + weights * b for a, b in zip(prior.C0, own.C0, strict=True)]
            own = replace(prior, C0=C0)
        prior = own
    found = _sum(found, _by_node(tree, distances))
    return PanelFit(found, prior, noise, draws, (unsettled(move),) * (move > _UNSETTLED))
