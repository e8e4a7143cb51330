"""A panel's pool at each origin, and forecasts that draw on it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.forecasting.automatic import AutomaticModel, batch_of, predict_together
from dqlm.forecasting.distribution import PredictiveDistribution
from dqlm.forecasting.explanation import Parts, Ranges
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.latent import LatentModel
from dqlm.forecasting.pipeline import Pool
from dqlm.forecasting.starting import automatic_model
from dqlm.forecasting.tuning import SPAN
from dqlm.pooling.dependence import Dependence, measure_dependence
from dqlm.pooling.groups import Group, Groups, enclosing
from dqlm.pooling.learning import learn
from dqlm.pooling.sample import Place, Sample, commonest_ends, place_of
from dqlm.series import Series
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import encoded, gather
from dqlm.spec.model_spec import ModelSpec

_MOST_ENDS = 3
_FEWEST_STEPS = 4


class Learned(NamedTuple):
    pool: Pool
    ids: tuple[str, ...]
    """The series that it was learned from."""
    dependence: Dependence | None

    def describe(self) -> str:
        """What was shared, in plain words."""
        common = self.pool.common
        shared = ["where it is heading", "how a series' recent moves carry on"]
        shared += [f"the season of {period:.0f} steps" for period in common.periods]
        shared += ["the effects of regressors and dates"] * bool(common.basis)
        text = f"From {len(self.ids):,} series, the panel learned {', '.join(shared)}"
        text += " and which experts to trust."
        if self.dependence is not None:
            share = self.dependence.shares[0, 0]
            text += f" About {share:.0%} of the variance of a series' next error is common to all."
        return text


Pools: TypeAlias = Mapping[Place, Learned]
"""By origin."""
GroupPools: TypeAlias = Mapping[Group, Pools]


def pools_for(pools: GroupPools, labels: tuple[str, ...]) -> Pools:
    """At each origin, that of the narrowest group which has one."""
    own = (pools.get(group, {}) for group in reversed(enclosing(labels)))
    return {place: learned for each in own for place, learned in each.items()}


def _model_of(spec: ModelSpec, series: Series, steps: int) -> AutomaticModel:
    """After so many steps, which may be more than the series has."""
    if steps != len(series):
        values, *columns = (
            np.append(x, np.full(max(steps - len(x), 0), np.nan))[:steps]
            for x in (series.values, *series.columns.values())
        )
        series = replace(
            series, values=values, columns=dict(zip(series.columns, columns, strict=True))
        )
    return automatic_model(spec, encoded(gather(spec, series)))


def learn_pool(
    spec: ModelSpec, sample: Sample, end: Place, horizon: int, groups: Groups | None = None
) -> Learned | None:
    """From the sample's values before `end`. None if they are too few.

    Given `groups`, which may be empty, it also measures how the series' errors move together.
    """
    models: dict[str, AutomaticModel] = {}
    for id, series in sample.items():
        step, start = place_of(series.calendar, 0)
        if step == end[0] and 0 < end[1] - start < len(series) + SPAN // 2:
            with suppress(InputError):  # Its own forecast fails too, and says why.
                models[id] = _model_of(spec, series, end[1] - start)
    columns = [tuple(model.past.columns) for model in models.values()]
    usual = max(set(columns), key=columns.count, default=())
    models = {id: model for id, model in models.items() if tuple(model.past.columns) == usual}
    steps = min(max((len(model.values) for model in models.values()), default=0), SPAN)
    if steps < _FEWEST_STEPS or not (
        found := learn(batch_of([*models.values()], None, steps), horizon)
    ):
        return None
    pool, judged, rows = found
    ids = tuple(np.array([*models], dtype=object)[rows])
    if groups is None:
        return Learned(pool, ids, None)
    labels = [groups.get(id, ()) for id in ids[: len(judged.batch.y)]] if groups else []
    return Learned(pool, ids, measure_dependence(judged, labels))


def learn_pools(
    spec: ModelSpec, sample: Sample, horizon: int, groups: Groups | None = None
) -> Pools:
    """One for each of the commonest origins, so that no series learns from after its own."""
    ends = commonest_ends(sample, _MOST_ENDS)
    pools = {end: learn_pool(spec, sample, end, horizon, groups) for end in ends}
    return {end: pool for end, pool in pools.items() if pool is not None}


class Task(NamedTuple):
    """One forecast to make."""

    forecaster: Forecaster
    window: Window
    series: Series
    """Only a stated model that is pooled reads it, as far as the window."""
    pools: Pools

    @property
    def pool(self) -> Pool | None:
        calendar = self.window.calendar
        learned = None if calendar.kept else self.pools.get(place_of(calendar, self.window.start))
        return learned and learned.pool


def predict_all(spec: ModelSpec, tasks: Sequence[Task]) -> list[PredictiveDistribution]:
    """Each from the pool at its origin, if there is one. No forecast depends on the others."""
    groups: dict[Pool | None, dict[int, AutomaticModel]] = {}
    for n, task in enumerate(tasks):
        model = task.forecaster.model
        pool = task.pool
        if isinstance(model, AutomaticModel):
            groups.setdefault(pool, {})[n] = model
        elif pool is not None:
            start = place_of(task.series.calendar, 0)[1]
            steps = place_of(task.window.calendar, task.window.start)[1] - start
            groups.setdefault(pool, {})[n] = _model_of(spec, task.series, steps)
    found: dict[int, PredictiveDistribution] = {}
    for pool, models in groups.items():
        windows = [tasks[n].window for n in models]
        found.update(zip(models, predict_together([*models.values()], windows, pool), strict=True))
    for n, (forecaster, window, *_) in enumerate(tasks):
        if not isinstance(forecaster.model, AutomaticModel):
            own = forecaster.predict(window)
            model = forecaster.model
            possible = partial(model.possible, window) if isinstance(model, LatentModel) else None
            found[n] = _Stated(own, found[n], possible).distribution if n in found else own
    return [found[n] for n in range(len(tasks))]


@dataclass(frozen=True)
class _Stated:
    """A stated model has no track record, so it takes the weight of the series' own experts."""

    own: PredictiveDistribution
    pooled: PredictiveDistribution
    possible: Callable[[Floats], Floats] | None
    """For a family, what rounds a rate to a whole count's."""

    @property
    def _share(self) -> Floats:
        assert self.pooled.weights is not None
        names, weights = self.pooled.weights
        return np.asarray(
            weights[:, np.isin(names, ["panel", "lag regression"])].sum(1, keepdims=True)
        )

    @property
    def distribution(self) -> PredictiveDistribution:
        weights = ["stated model", "panel"], np.hstack([1 - self._share, self._share])
        return PredictiveDistribution(
            self._quantiles, self.own.errors, parts=self._parts, weights=weights
        )

    def _quantiles(self, z: Floats) -> Floats:
        blend = (1 - self._share) * self.own.quantiles(z) + self._share * self.pooled.quantiles(z)
        return self.possible(blend) if self.possible else blend

    def _parts(self, ranges: Ranges) -> Parts:
        moved = self._quantiles(np.zeros(1)) - self.own.quantiles(np.zeros(1))
        return (self.own.parts(ranges) if self.own.parts else {}) | {"panel": moved[:, 0]}
