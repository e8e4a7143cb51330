"""A batch's way through the forecaster:

values → wrappers → experts → combiner → calibrator → wrappers → quantiles
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting import prior
from dqlm.forecasting.batch import Batch, last_seen
from dqlm.forecasting.calibrator import calibrate, interpolate
from dqlm.forecasting.combiner import combine
from dqlm.forecasting.copula import HORIZONS, Copula
from dqlm.forecasting.distribution import PredictiveDistribution, SampledDistribution
from dqlm.forecasting.evidence import Judge
from dqlm.forecasting.experts.ensemble import Ensemble, Shared
from dqlm.forecasting.experts.lag_regression import Parent
from dqlm.forecasting.experts.panel import fit_loadings
from dqlm.forecasting.experts.protocol import MEDIAN, Working
from dqlm.forecasting.explanation import Parts, Ranges, carried_back
from dqlm.forecasting.far_tails import FarTails
from dqlm.forecasting.outside.experts import Outside
from dqlm.forecasting.panel_record import NO_PANEL, PanelRecord
from dqlm.forecasting.seasons import Season, plain_seasons, recent_profile
from dqlm.forecasting.track_record import past_errors
from dqlm.forecasting.tuning import Common, Tuning, bounds_of, entering
from dqlm.forecasting.wrappers import events
from dqlm.forecasting.wrappers.censoring import Bounds, drawn
from dqlm.forecasting.wrappers.closures import closed_steps
from dqlm.forecasting.wrappers.effects import Applied
from dqlm.forecasting.wrappers.indicators import Indicator, rescaled
from dqlm.forecasting.wrappers.running_total import added_up
from dqlm.forecasting.wrappers.wild_values import tamed
from dqlm.machine import keep_freed_memory
from dqlm.spec.automatic import outside_experts
from dqlm.spec.blocks import Window


@dataclass(frozen=True, eq=False)
class Pool:
    """What a panel's series share at one origin. `pooling/` learns it."""

    steps: int
    common: Common
    index: Floats
    """(1, steps): their common movement."""
    index_unit: float
    """Its usual change, as a relative one."""
    parent: Parent | None = None
    record: PanelRecord = NO_PANEL


class Forecasts(NamedTuple):
    """(series, steps, …)."""

    table: Floats
    """The quantiles at `TABLED`, in the user's units."""
    weights: Floats
    """Each expert's, at the median."""
    medians: Floats
    """In working units, with the effects."""


def _offsets(indicators: list[Indicator], origins: Ints, targets: Ints) -> Floats:
    return np.sum([each.offsets(origins, targets) for each in indicators], axis=0)


class Pipeline:
    """Steps are counted from the batch's first. Its series' last values are at the same steps."""

    def __init__(
        self, batch: Batch, tuning: Tuning, tuned: int, pool: Pool | None = None, spare: int = 1
    ) -> None:
        """The experts can look `spare` steps past the batch's windows."""
        keep_freed_memory()
        batch = rescaled(batch, tuning.indicators)
        self.batch = batch
        self.tuning = tuning
        self._pool = pool
        shape = tuning.shape
        window = batch.window
        steps = batch.y.shape[1]
        self._applied = [*map(Applied, tuning.effects, batch.windows)]
        self.effects = np.zeros((len(batch.y), window.stop - window.start))
        self.effects += [each.total for each in self._applied] or 0.0
        self._z = tuning.scale.forward(entering(batch, shape)) - self.effects[:, :steps]
        self.first = 0 if pool else max(tuned - shape.span, 0)
        """The first step that the experts see."""
        seasons = shape.seasons(
            Window(window.calendar, window.start + self.first, window.stop + spare, {})
        )
        self._borrowed = dict[str, Floats]()
        if pool is not None:
            self._index = pool.index
            self._borrow([s for s in plain_seasons(seasons) if s.period in shape.borrowed], pool)
        self.working = Working(self._z[:, self.first :], seasons, tuned - self.first)
        if batch.sides.any():
            bounds = bounds_of(batch, shape, tuning.scale).less(self.effects[:, :steps])
            bounds = Bounds(*(each[:, self.first :] for each in bounds))
            for _ in range(2):
                seen = self._z[:, self.first :]
                seen[:] = drawn(seen, bounds, self._one_step, self.working.tuned)
        z = tamed(self._z[:, self.first :], tuning.limits)
        self.working = replace(self.working, z=z)
        self.records = np.fmax.accumulate(z + self.effects[:, self.first : steps], axis=1)
        """The highest value up to each of those steps."""
        self._copulas = dict[int, Copula]()
        has_outside = bool(outside_experts(batch.terms))
        self.outside = Outside(batch, tuning, self.effects) if has_outside else None

    def _borrow(self, seasons: list[Season], pool: Pool) -> None:
        """A season that the series have not been through is the index's, as a known effect."""
        if not seasons:
            return
        prior = self.tuning.traits.relative * pool.index_unit
        steps = pool.steps
        loadings = fit_loadings(self._z, pool.index[0], prior)[:, None]
        for season in seasons:
            profile = recent_profile(season, self._index[0])[: self.effects.shape[1]]
            self._borrowed[f"seasonal_{season.period:g}"] = effect = loadings * profile
            self._index = self._index - profile[:steps]
            self.effects += effect
            self._z -= effect[:, :steps]

    @cached_property
    def _shared(self) -> Shared | None:
        if (pool := self._pool) is None:
            return None
        seasons = tuple(s for s in self.working.seasons if s.period in pool.common.periods)
        index = Ensemble(Working(self._index, seasons, pool.steps)).as_index()
        return Shared(index, self.tuning.traits.relative * pool.index_unit, pool.parent)

    def _one_step(self, z: Floats) -> Floats:
        working = replace(self.working, z=tamed(z, self.tuning.limits))
        return Ensemble(working, self._shared).one_step()

    def _indicators(self) -> Iterator[Indicator]:
        for name in self.batch.indicators:
            own = [each.slopes(name) for each in self._applied]
            x = self.batch.column(name)
            slopes = {
                lag: np.array([each.get(lag, 0 * x[0])[self.first :] for each in own])
                for lag in sorted({lag for each in own for lag in each})
            }
            if slopes:
                yield Indicator(x[:, self.first :], slopes, self.working)

    @cached_property
    def judge(self) -> Judge:
        found = [*self._indicators()]
        offsets = partial(_offsets, found) if found else None
        ensemble = Ensemble(self.working, self._shared, offsets)
        cuts = np.nan_to_num(self._z[:, self.first :] - self.working.z)
        record = self._pool.record if self._pool else NO_PANEL
        return Judge(ensemble, self.tuning.traits, cuts, record)

    @cached_property
    def tails(self) -> FarTails:
        z = self._z[:, self.first :]
        effects = self.effects[:, self.first : self._z.shape[1]]
        return FarTails(z, effects, self.judge, self.tuning.scale)

    def earlier(self, back: int) -> "Pipeline":
        """As it was so many steps ago, which must be since its tuning."""
        then = copy(self)
        batch = self.batch
        steps = self.batch.y.shape[1] - back
        windows = [each.part(each.start, each.stop - back) for each in batch.windows]
        then.batch = replace(batch, y=batch.y[:, :steps], windows=windows)
        then.effects = self.effects[:, : self.effects.shape[1] - back]
        then.working = replace(self.working, z=self.working.z[:, : steps - self.first])
        then.judge = self.judge
        then.tails = self.tails
        return then

    def origins(self, targets: Ints) -> Ints:
        """The step of the last value before each target, counted from `first`, or −1."""
        seen = np.append(-1, last_seen(self.working.z[0]))
        return seen[np.minimum(targets - self.first, len(seen) - 1)]

    def _working(self, origins: Ints, targets: Ints) -> tuple[Floats, Floats]:
        known = prior.shipped()
        labels = self.judge.ensemble.labels
        kinds = np.array([known[f"kind {label.kind}"] for label in labels])
        tables, weights = [], []
        for piece in self.judge.pieces(origins, targets):
            evidence = self.judge.evidence(origins[piece], targets[piece])
            combination = combine(evidence, kinds, known, np)
            table = np.sort(calibrate(evidence, combination, known, np))
            tables.append(evidence.centre[..., None] + evidence.sigma[..., None] * table)
            shares = combination.shares[:, :, MEDIAN]
            weights.append(np.dstack([shares[..., 1:], shares[..., :1] * combination.within]))
        return np.concatenate(tables, axis=1), np.concatenate(weights, axis=1)

    def weights(self, targets: Ints) -> list[dict[str, float]]:
        """The first series' experts' at each target, by family."""
        weights = self._working(self.origins(targets), targets - self.first)[1][0]
        families = np.array([label.family for label in self.judge.ensemble.labels])
        return [{str(name): row[families == name].sum() for name in families} for row in weights]

    def _each_step(self, targets: Ints, doubt: float) -> Forecasts:
        """Of the values, or of a total's increments, without stated effects."""
        # Before the first value there is only the first value to go on.
        start = int(np.isnan(self.working.z[0]).argmin())
        origins = np.maximum(self.origins(targets), start)
        found = self._built_in(origins, targets, doubt)
        if self.outside is None:
            return found
        table, weights = self.outside.join(
            found.table, found.weights, origins + self.first, targets,
            lambda origins, targets: self._built_in(origins - self.first, targets, 0.0).table,
        )  # fmt: skip
        return Forecasts(table, weights, found.medians)

    def _built_in(self, origins: Ints, targets: Ints, doubt: float) -> Forecasts:
        scale = self.tuning.scale
        horizons = np.maximum(targets - self.first - origins, 1)
        table, weights = self._working(origins, origins + horizons)
        medians = table[..., MEDIAN, None]
        width = np.ptp(table, axis=2) + 1e-300
        if doubt:
            errors = table - medians
            same = (origins == origins[0])[:, None]
            table = medians + np.sign(errors) * np.hypot(errors, same * doubt**0.5 * errors[:, :1])
        for n, applied in enumerate(self._applied):
            table[n] = applied.widened(table[n], self._z[n, : self.batch.y.shape[1]], targets)
        effects = self.effects[:, targets]
        if offsets := self.judge.ensemble.offsets:
            effects = effects + offsets(origins, origins + horizons)
        widening = np.ptp(table, axis=2) / width
        anchor = np.maximum(self.records[:, origins], table[..., 0] + effects)
        table = scale.inverse_up_to(table + effects[..., None], anchor)
        table = self.tails.extended(table, origins, horizons, effects, widening)
        table *= np.abs(table) >= self.tuning.least[..., None]
        table[:, closed_steps(self.tuning.shape.closed, self.batch.window)[targets]] = 0.0
        return Forecasts(table, weights, medians[..., 0] + effects)

    def _totals(self, start: int, stop: int, doubt: float) -> Forecasts:
        """Each step's total is the last one that was seen, and the increments since."""
        stated = events.stated_effects(self.batch)
        y = self.batch.y
        seen = np.append(-1, last_seen(y[0]))
        first = int(seen[min(start, len(seen) - 1)]) + 1
        targets = np.arange(first, stop)
        lasts = seen[np.minimum(targets, len(seen) - 1)]
        found = self._each_step(targets, doubt)
        table = found.table.clip(0)
        ends = np.append(np.flatnonzero(np.diff(lasts)) + 1, len(lasts))
        for run in (slice(*pair) for pair in zip([0, *ends], ends, strict=False)):
            for n in range(len(y) * (run.stop - run.start > 1)):
                table[n, run] = added_up(table[n, run], self.copula(n))
        lasts = np.maximum(lasts, np.isnan(y[0]).argmin())
        table += (y[:, lasts] - stated[lasts])[..., None]
        return Forecasts(*(each[:, start - first :] for each in found._replace(table=table)))

    def forecasts(self, start: int, stop: int, doubt: float = 0.0) -> Forecasts:
        """Each of these steps from the values before it.

        `doubt` is the variance of the last value before them, over that of the next one's error.
        """
        if self.tuning.shape.is_total:
            found = self._totals(start, stop, doubt)
        else:
            found = self._each_step(np.arange(start, stop), doubt)
        stated = events.stated_effects(self.batch)[start:stop, None]
        table = events.shifted(self.batch, found.table, stated)
        # A count is rounded down later, so it stands in the middle of its unit.
        return found._replace(table=table + self.batch.is_discrete[..., None] / 2)

    @cached_property
    def past_errors(self) -> tuple[Floats, Ints]:
        """The combination's, (series, origins, horizons) in working units, and those horizons."""
        tuned = self.working.tuned
        horizons = HORIZONS[: max(np.searchsorted(HORIZONS, tuned / 3), 1)]
        origins = np.maximum(tuned - 1 - horizons, 0)
        weights = self._working(origins, origins + horizons)[1]
        return past_errors(self.judge.ensemble, horizons, weights), horizons

    def copula(self, series: int) -> Copula:
        if series not in self._copulas:  # Those that are `earlier` share it.
            errors, horizons = self.past_errors
            self._copulas[series] = Copula.of(errors[series], horizons)
        return self._copulas[series]

    def distributions(self, doubt: float = 0.0) -> list[PredictiveDistribution]:
        """Each series', for the steps ahead."""
        start, stop = self.batch.y.shape[1], self.effects.shape[1]
        found = self.forecasts(start, stop, doubt)
        every = []
        families = [label.family for label in self.judge.ensemble.labels]
        families += self.outside.names if self.outside else []
        for n, table in enumerate(found.table):
            kind = PredictiveDistribution
            draw = partial(self._errors, n, stop - start)
            if self.tuning.shape.is_total:
                kind = SampledDistribution
                draw = partial(self._total_paths, n, doubt)
            parts = partial(self._parts, n, found.medians[n])
            weights = families, found.weights[n]
            every.append(kind(partial(interpolate, table), draw, parts=parts, weights=weights))
        return every

    def _errors(self, series: int, steps: int, count: int, rng: np.random.Generator) -> Floats:
        return self.copula(series).errors(count, steps, rng)

    def _total_paths(self, n: int, doubt: float, count: int, rng: np.random.Generator) -> Floats:
        y = self.batch.y[n]
        stated = events.stated_effects(self.batch)
        last = int(last_seen(y)[-1])
        half = self.batch.is_discrete[n, 0] / 2
        table = self._each_step(np.arange(last + 1, len(stated)), doubt).table[n]
        rises = PredictiveDistribution(
            partial(interpolate, table), partial(self._errors, n, len(table))
        )
        paths = rises.paths(count, rng).clip(0)
        paths = (paths.round() if half else paths).cumsum(axis=1) + y[last] - stated[last] + half
        return np.asarray(paths[:, len(y) - 1 - last :] + stated[len(y) :])

    def effects_by_part(self, series: int, steps: Ints) -> Parts:
        return self._applied[series].parts(steps) if self._applied else {}

    def _parts(self, n: int, medians: Floats, ranges: Ranges) -> Parts:
        """The combination has no seasonal state, so a season's part is its recent profile."""
        z = self.working.z[n]
        steps = np.arange(self.batch.y.shape[1], self.effects.shape[1])
        parts = self.effects_by_part(n, steps)
        for name, effect in self._borrowed.items():
            parts[name] = parts.get(name, 0.0) + effect[n, steps]
        for season in plain_seasons(self.working.seasons):
            profile = recent_profile(season, z)
            name = f"seasonal_{season.period:g}"
            z = z - profile[: len(z)]
            parts[name] = parts.get(name, 0.0) + profile[steps - self.first]
        scale = self.tuning.scale.row(n)
        parts = carried_back(parts, medians, lambda x: scale.inverse(x[None])[0])
        if (closed := closed_steps(self.tuning.shape.closed, self.batch.window)[steps]).any():
            level = scale.inverse(medians[None])[0] - sum(parts.values())
            parts = {name: ~closed * part for name, part in parts.items()} | {
                "closed": -level * closed
            }
        if self.tuning.shape.is_total:
            parts = {name: part.cumsum() for name, part in parts.items()}
        return parts
