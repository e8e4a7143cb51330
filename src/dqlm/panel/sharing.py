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
from dqlm.pooling.learning import learn_pool, learn_pools
from dqlm.pooling.pool import Pool, Pools
from dqlm.pooling.reconciliation import CommonTerm, conditional_moments, forecast_of_total
from dqlm.pooling.sample import (
    Place,
    Sample,
    check_poolable,
    commonest_ends,
    id_hash,
    place_of,
    take_sample,
)
from dqlm.results.forecast import Prediction
from dqlm.series import Series

_LATE_WEEKS = 2
"""How far behind FluSight's reference date a series may be, and still be pooled."""
_MOST_ORIGINS = 1_200
_LOOKED_AT, _LEAST_TO_SUGGEST, _TOGETHER = 40, 8, 0.2


def _in_order(table: Table) -> Attempts:
    for id in sorted(table, key=id_hash):
        try:
            yield id, table[id]
        except InputError as error:
            yield id, error


def _merged(items: Attempts) -> Sample:
    return take_sample(sorted(items, key=lambda item: id_hash(item[0])))


def _sample_partition(items: Attempts) -> Chunk[Sample]:
    return Chunk(_merged(items), [])


def sample_of(source: Source, workers: Workers) -> Sample:
    if isinstance(source, Table):
        return take_sample(_in_order(source))
    sample: Sample = {}
    for chunk in source.map(lambda number, ids: _sample_partition, workers, "Pooling"):
        sample = _merged(chain(sample.items(), (chunk.value or {}).items()))
    return sample


def _pools(request: ForecastRequest, sample: Sample, groups: Groups | None = None) -> Pools:
    horizon = request.horizon + _LATE_WEEKS * (request.format == "flusight")
    return learn_pools(request.model, sample, horizon, request.engine.settings, groups)


def with_pools(request: ForecastRequest, source: Source, workers: Workers) -> ForecastRequest:
    return replace(request, pools=_pools(request, sample_of(source, workers)))


def _moments(
    dependence: Dependence, id: str, series: Series, forecast: Prediction
) -> tuple[Floats, Sequence[str]]:
    return conditional_moments(forecast, dependence), ()


def _common_term(
    request: ForecastRequest, pool: Pool, sample: Sample, end: Place, workers: Workers
) -> CommonTerm | None:
    """Forecast the pool's own series, and their total. None if the total cannot be forecast."""
    ids = [id for id in pool.ids if place_of(sample[id].calendar, len(sample[id])) == end]
    items, work = ((id, sample[id]) for id in ids), request.work(partial(_moments, pool.dependence))
    moments, members = np.zeros(1), list[Series]()
    for chunk in values(run(items, len(ids), work, list, workers, title="Reconciling"), []):
        for id, own in chunk:  # One by one, so that the sum rounds alike for any chunks.
            moments, members = moments + own, [*members, sample[id]]
    if not members or len(moments) > pool.frame.horizon:
        return None
    try:
        return CommonTerm.of(moments, forecast_of_total(pool, members), pool.dependence)
    except InputError:
        return None


def with_totals(
    request: ForecastRequest, source: Source, workers: Workers, is_pooled: bool,
    columns: tuple[str, ...], groups: Groups,
) -> ForecastRequest:  # fmt: skip
    """Without pooling, the panel gives only how its errors move together."""
    if TOTAL in (source if isinstance(source, Table) else groups):
        raise InputError(f"A series has the id {TOTAL!r}. Remove it, or it would count twice.")
    if not (sample := sample_of(source, workers)):
        raise InputError("Totals need series that can be read, with no gaps skipped.")
    pools, (end,), common = _pools(request, sample, groups), commonest_ends(sample, 1), None
    request = replace(request, pools=pools if is_pooled else None)
    dependence = pools[end].dependence if end in pools else independent(len(columns))
    if end in pools and (term := _common_term(request, pools[end], sample, end, workers)):
        dependence = (term if is_pooled else term.unmoved()).dependence(dependence)
        common = term if is_pooled else None
    one = next(each for each in sample.values() if place_of(each.calendar, len(each)) == end)
    late, seed = request.weeks_late(one), request.engine.sampling.seed if request.paths else 0
    where = one.name, one.calendar, len(one) + late, late
    drawn = quantum_of(sample), request.paths or PATHS, seed or 0
    totals = Totals(columns, groups, dependence, end in pools, *where, *drawn, common)
    return replace(request, totals=totals)


def forecast_job(
    request: ForecastRequest, pool: bool, columns: tuple[str, ...] | None, groups: Groups | None
) -> Job:
    if pool:
        check_poolable(request.model)
    if columns is not None and (request.model.exposure or request.components):
        raise InputError("Rates and components have no totals. Forecast the counts themselves.")

    def first_pass(source: Source, workers: Workers) -> Job:
        if columns is None:
            return with_pools(request, source, workers).job()
        return with_totals(request, source, workers, pool, columns, groups or {}).job()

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
        pools: dict[Place, Pool] = {}
        before: Pool | None = None
        tuned_at = tuned_on = 0
        for index, end in enumerate(_origins(plan, sample)):
            is_due = schedule.is_due(index, tuned_on + end[1] - tuned_at, tuned_on)
            kept = before if before and not is_due and before.frame.step == end[0] else None
            before = learn_pool(
                model, sample, end, schedule.horizon, plan.engine.settings, None, kept
            )
            if before is not None:
                pools[end] = before
                tuned_at, tuned_on = (tuned_at, tuned_on) if kept else (end[1], before.frame.steps)
        plan.pools[name] = pools
    return plan_job(plan, table)


def pooled_backtest_job(plan: Plan, table: str) -> Job:
    for model in plan.models.values():
        check_poolable(model)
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
