"""The first of a pooled job's two passes: take a sample of the panel, and learn from it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from dqlm.arrays import Floats
from dqlm.backtesting.run import Plan
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.panel.forecasts import ForecastRequest
from dqlm.panel.jobs import Job, plan_job
from dqlm.panel.runner import Chunk, Workers, run, values
from dqlm.panel.sources import Attempts, Source
from dqlm.panel.totals import PATHS, TOTAL, Totals, quantum_of
from dqlm.pooling.dependence import Dependence, Groups, independent
from dqlm.pooling.pool import Learned, Pools, Task, learn_pool, learn_pools
from dqlm.pooling.reconciliation import CommonTerm, conditional_moments, forecast_of_total
from dqlm.pooling.sample import (
    Place,
    Sample,
    commonest_ends,
    id_hash,
    place_of,
    take_sample,
)
from dqlm.results.forecast import Prediction
from dqlm.series import Series
from dqlm.spec.interventions import Intervention

_LATE_WEEKS = 2
"""How far behind FluSight's reference date a series may be, and still be pooled."""
_COUNTED_TWICE = f"A series has the id {TOTAL!r}. Remove it, or it would count twice."
_MOST_ORIGINS = 1_200
_LOOKED_AT, _LEAST_TO_SUGGEST, _TOGETHER = 40, 8, 0.2


def _in_order(table: Table) -> Attempts:
    for id in sorted(table, key=id_hash):
        try:
            yield id, table[id]
        except InputError as error:
            yield id, error


def sample_in_order(items: Attempts) -> Sample:
    return take_sample(sorted(items, key=lambda item: id_hash(item[0])))


def _sample_partition(items: Attempts) -> Chunk[Sample]:
    return Chunk(sample_in_order(items), [])


def sample_of(source: Source, workers: Workers) -> Sample:
    if isinstance(source, Table):
        return take_sample(_in_order(source))
    sample: Sample = {}
    for chunk in source.map(lambda number, ids: _sample_partition, workers, "Pooling"):
        sample = sample_in_order(chain(sample.items(), (chunk.value or {}).items()))
    return sample


def _pools(request: ForecastRequest, sample: Sample, groups: Groups | None = None) -> Pools:
    horizon = request.horizon + _LATE_WEEKS * (request.format == "flusight")
    return learn_pools(request.model, sample, horizon, groups)


def with_pools(
    request: ForecastRequest, sample: Sample, groups: Groups | None = None
) -> ForecastRequest:
    return replace(request, pools=_pools(request, sample, groups))


def _moments(
    dependence: Dependence, id: str, task: Task, forecast: Prediction
) -> tuple[Floats, Sequence[str]]:
    return conditional_moments(forecast, dependence), ()


def _common_term(
    request: ForecastRequest, pool: Learned, sample: Sample, end: Place, workers: Workers
) -> CommonTerm | None:
    """Forecast the pool's own series, and their total. None if the total cannot be forecast."""
    # The total's own history knows nothing of the series' exposures and events.
    if request.model.exposure or any(
        isinstance(t, Intervention) for t in request.model.components or ()
    ):
        return None
    ids = [id for id in pool.ids if place_of(sample[id].calendar, len(sample[id])) == end]
    assert pool.dependence is not None
    items, work = ((id, sample[id]) for id in ids), request.work(partial(_moments, pool.dependence))
    moments, members = np.zeros(1), list[Series]()
    for chunk in values(run(items, len(ids), work, list, workers, title="Reconciling"), []):
        for id, own in chunk:  # One by one, so that the sum rounds alike for any chunks.
            moments, members = moments + own, [*members, sample[id]]
    if not members:
        return None
    try:
        total = forecast_of_total(request.model, members, len(moments))
        return CommonTerm.of(moments, total, pool.dependence)
    except InputError:
        return None


def with_totals(
    request: ForecastRequest, sample: Sample, workers: Workers, is_pooled: bool,
    columns: tuple[str, ...], groups: Groups,
) -> ForecastRequest:  # fmt: skip
    """Without pooling, the panel gives only how its errors move together."""
    if TOTAL in sample or TOTAL in groups:
        raise InputError(_COUNTED_TWICE)
    if not sample:
        raise InputError("Totals need series that can be read, with no gaps skipped.")
    pools, (end,), common = _pools(request, sample, groups), commonest_ends(sample, 1), None
    request = replace(request, pools=pools if is_pooled else None)
    dependence = (pools[end].dependence if end in pools else None) or independent(len(columns))
    if end in pools and (term := _common_term(request, pools[end], sample, end, workers)):
        dependence = (term if is_pooled else term.unmoved()).dependence(dependence)
        common = term if is_pooled else None
    one = next(each for each in sample.values() if place_of(each.calendar, len(each)) == end)
    late, seed = request.weeks_late(one), request.engine.sampling.seed if request.paths else 0
    where = one.name, one.calendar, len(one) + late, late
    drawn = quantum_of(sample), request.paths or PATHS, seed or 0
    totals = Totals(
        columns,
        groups,
        dependence,
        end in pools,
        *where,
        *drawn,
        common,
        request.horizon,
        request.model.exposure,
        request.model.per,
    )
    return replace(request, totals=totals)


def forecast_job(
    request: ForecastRequest, pool: bool, columns: tuple[str, ...] | None, groups: Groups | None
) -> Job:
    if columns is not None and (request.components or request.weights):
        raise InputError(
            "A total has no components or weights of its own. Ask for one or the other."
        )

    def first_pass(source: Source, workers: Workers) -> Job:
        sample = sample_of(source, workers)
        if columns is None:
            return with_pools(request, sample).job()
        if isinstance(source, Table) and TOTAL in source:
            raise InputError(_COUNTED_TWICE)
        return with_totals(request, sample, workers, pool, columns, groups or {}).job()

    return replace(request.job(), first_pass=first_pass if pool or columns is not None else None)


def _origins(plan: Plan, sample: Sample) -> list[Place]:
    ends: Counter[Place] = Counter()
    for series in sample.values():
        try:
            ends.update(place_of(series.calendar, n + 1) for n in plan.schedule.positions(series))
        except InputError:  # It fails again, alone, in the second pass.
            continue
    return sorted(end for end, _ in ends.most_common(_MOST_ORIGINS))


def _learn_backtest(plan: Plan, table: str, source: Source, workers: Workers) -> Job:
    sample, schedule = sample_of(source, workers), plan.schedule
    for name, model in plan.models.items():
        pools = {
            end: learn_pool(model, sample, end, schedule.horizon) for end in _origins(plan, sample)
        }
        plan.pools[name] = {end: pool for end, pool in pools.items() if pool is not None}
    return plan_job(plan, table)


def pooled_backtest_job(plan: Plan, table: str) -> Job:
    return replace(plan_job(plan, table), first_pass=partial(_learn_backtest, plan, table))


def pooling_note(source: Source) -> str:
    """A suggestion, if the first series move together, or some are new beside long ones."""
    attempts = source.attempts() if isinstance(source, Table) else ()
    found = [*islice((each for _, each in attempts if isinstance(each, Series)), _LOOKED_AT)]
    ends = [place_of(each.calendar, len(each)) for each in found]
    end = max(ends, key=ends.count, default=None)
    found = [each for each, own in zip(found, ends, strict=True) if own == end]
    if len(found) < _LEAST_TO_SUGGEST:
        return ""
    steps, hint = min(max(map(len, found)), 200), "so --pool may well improve the forecasts."
    if min(map(len, found)) < min(steps / 4, 24):
        return f"Some series are much shorter than others, {hint}"
    signs = [np.nan_to_num(np.sign(np.diff(each.values[-steps:]))) for each in found]
    moves = np.array([np.pad(each, (steps - len(each), 0)) for each in signs])
    own, together = (moves**2).sum(), (moves.sum(axis=0) ** 2).sum()
    is_shared = together - own > _TOGETHER * (len(moves) - 1) * own > 0
    return f"The series move together, {hint}" * bool(is_shared)
