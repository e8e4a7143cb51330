"""The first pass of a job whose series draw on each other: take samples, and learn from them."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from dqlm.backtesting.run import Plan
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.table import upcoming
from dqlm.forecasting.tuning import SPAN
from dqlm.panel.forecasts import ForecastRequest, Launch
from dqlm.panel.jobs import Job
from dqlm.panel.runner import Chunk, Workers
from dqlm.panel.sources import Attempts, Partition, Source
from dqlm.panel.totals import PATHS, TOTAL, Totals, quantum_of, regressor_sizes
from dqlm.pooling.dependence import independent
from dqlm.pooling.groups import Group, Groups, pooled_groups, sharing_a_label
from dqlm.pooling.pool import GroupPools, Pools, learn_pool, learn_pools
from dqlm.pooling.sample import Place, Sample, commonest_ends, id_hash, place_of, take_sample
from dqlm.pooling.siblings import MOST_SIBLINGS, Kin, at_origin
from dqlm.series import Series, usage
from dqlm.spec.model_spec import ModelSpec

_LATE_WEEKS = 2
"""How far behind FluSight's reference date a series may be, and still be pooled."""
_COUNTED_TWICE = f"A series has the id {TOTAL!r}. Remove it, or it would count twice."
_MOST_ORIGINS = 1_200
_LOOKED_AT, _LEAST_TO_SUGGEST, _TOGETHER = 40, 8, 0.2

Fetch = Callable[[Collection[str]], Sample]
"""From ids to those of their series that can be read."""


def _attempts(table: Table, ids: Collection[str]) -> Attempts:
    for id in sorted(ids, key=id_hash):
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
        return take_sample(_attempts(source, source))
    sample: Sample = {}
    for chunk in source.map(lambda number, ids: _sample_partition, workers, "Pooling"):
        sample = sample_in_order(chain(sample.items(), (chunk.value or {}).items()))
    return sample


def _among(ids: Collection[str], items: Attempts) -> Chunk[Sample]:
    pairs = ((id, each) for id, each in items if id in ids and isinstance(each, Series))
    return Chunk({id: each for id, each in pairs if not each.calendar.kept}, [])


def fetched(source: Source, workers: Workers, ids: Collection[str]) -> Sample:
    if isinstance(source, Table):
        return _among(ids, _attempts(source, [id for id in ids if id in source])).value or {}
    chunks = source.map(lambda _, own: partial(_among, {*own} & {*ids}), workers, "Pooling")
    return {id: each for chunk in chunks for id, each in (chunk.value or {}).items()}


def group_samples(attributes: Groups, fetch: Fetch) -> dict[Group, Sample]:
    members = pooled_groups(attributes)
    found = fetch({*chain(*members.values())}) if members else {}
    return {
        group: take_sample((id, found[id]) for id in ids if id in found)
        for group, ids in members.items()
    }


def _horizon(request: ForecastRequest) -> int:
    return request.horizon + _LATE_WEEKS * (request.format == "flusight")


def _totals(
    request: ForecastRequest, sample: Sample, pools: Pools, columns: tuple[str, ...], groups: Groups
) -> Totals:
    if TOTAL in sample or TOTAL in groups:
        raise InputError(_COUNTED_TWICE)
    if not sample:
        raise InputError("Totals need series that can be read, with no gaps skipped.")
    (end,) = commonest_ends(sample, 1)
    dependence = pools[end].dependence if end in pools else None
    one = max((s for s in sample.values() if place_of(s.calendar, len(s)) == end), key=len)
    late = request.weeks_late(one)
    return Totals(
        model=request.model,
        columns=columns,
        groups=groups,
        dependence=dependence or independent(len(columns)),
        is_learned=end in pools,
        name=one.name,
        calendar=one.calendar,
        start=len(one) + late,
        late=late,
        horizon=request.horizon,
        history=min(len(one), SPAN) + late,
        quantum=quantum_of(sample),
        regressors=regressor_sizes(request.model, sample),
        paths=request.paths or PATHS,
        seed=(request.paths and request.engine.sampling.seed) or 0,
        by_step=request.is_by_step,
    )


def shared(
    request: ForecastRequest, sample: Sample, fetch: Fetch, workers: Workers, is_pooled: bool,
    columns: tuple[str, ...] | None = None, groups: Groups | None = None,
) -> ForecastRequest:  # fmt: skip
    """With any pools, and any totals by the `columns`, whose labels are `groups`.

    Without pooling, totals learn from the sample only how the errors move together.
    """
    if not is_pooled and columns is None:
        return request
    pools = learn_pools(request.model, sample, _horizon(request), groups)
    if columns is not None:
        request = replace(request, totals=_totals(request, sample, pools, columns, groups or {}))
    if not is_pooled:
        return request
    samples = group_samples(request.attributes, fetch)
    learn = partial(learn_pools, request.model, horizon=_horizon(request))
    own = zip(samples, workers.map(learn, samples.values()), strict=True)
    return replace(request, pools={(): pools, **dict(own)})


def _upcoming_in(part: Partition) -> dict[str, Series]:
    """A table of future values is read with every partition, so an id must have rows in this."""
    table = part.read()
    found = upcoming(table) if isinstance(table, Table) else {}
    return {id: rows for id, rows in found.items() if isinstance(table, Table) and id in table}


def with_launches(
    request: ForecastRequest, new: Mapping[str, Series], sample: Sample, fetch: Fetch
) -> ForecastRequest:
    if not (new and sample):
        return request
    (end,) = commonest_ends(sample, 1)
    attributes = request.attributes
    placed = {id: at_origin(rows, end, _horizon(request)) for id, rows in new.items()}
    if not (ahead := {id: each for id, each in placed.items() if each is not None}):
        return request
    usage.applied("attributes")
    wanted = sharing_a_label(attributes, ahead, 2 * MOST_SIBLINGS) - sample.keys()
    found = sample | (fetch(wanted) if wanted else {})
    kin = Kin(request.model, {id: found[id] for id in found if id not in ahead}, attributes, end)
    launches = {id: Launch(*each, kin.siblings(id)) for id, each in ahead.items()}
    return replace(request, launches=launches)


def prepared(
    request: ForecastRequest, source: Source, workers: Workers, is_pooled: bool,
    columns: tuple[str, ...] | None = None, groups: Groups | None = None,
) -> ForecastRequest:  # fmt: skip
    """As `shared`, and with the series that have no values yet. To find those in a folder takes one
    more reading, so that needs pooling or attributes."""
    new: dict[str, Series] = {}
    if isinstance(source, Table):
        if columns is not None and TOTAL in source:
            raise InputError(_COUNTED_TWICE)
        # One that has a few zeros has a forecast of its own, unless others are to count.
        is_wanted = is_pooled or request.attributes
        new = {id: s for id, s in upcoming(source).items() if is_wanted or np.isnan(s.values).all()}
    elif is_pooled or request.attributes:
        new = {id: s for own in workers.map(_upcoming_in, source.parts) for id, s in own.items()}
    if not (new or is_pooled or columns is not None):
        return request
    sample = sample_of(source, workers)
    fetch = partial(fetched, source, workers)
    request = with_launches(request, new, sample, fetch)
    return shared(request, sample, fetch, workers, is_pooled, columns, groups)


def check_totals(request: ForecastRequest) -> None:
    if request.components or request.weights:
        raise InputError(
            "A total has no components or weights of its own. Ask for one or the other."
        )
    if request.lead_times is not None:
        raise InputError("A total of several series has no one lead time. Ask for either.")


def forecast_job(
    request: ForecastRequest, pool: bool, columns: tuple[str, ...] | None, groups: Groups | None
) -> Job:
    if columns is not None:
        check_totals(request)

    def first_pass(source: Source, workers: Workers) -> Job:
        labels = None if columns is None else groups or {}
        return prepared(request, source, workers, pool, columns, labels).job()

    return replace(request.job(), first_pass=first_pass)


def _origins(plan: Plan, sample: Sample) -> list[Place]:
    ends: Counter[Place] = Counter()
    for id, series in sample.items():
        try:
            ends.update(place_of(series.calendar, n + 1) for n in plan.rivals(series, id).origins)
        except InputError:  # It fails again, alone, in the second pass.
            continue
    return sorted(end for end, _ in ends.most_common(_MOST_ORIGINS))


def _past_pools(plan: Plan, model: ModelSpec, sample: Sample) -> Pools:
    horizon = plan.schedule.horizon
    pools = {end: learn_pool(model, sample, end, horizon) for end in _origins(plan, sample)}
    return {end: pool for end, pool in pools.items() if pool is not None}


def _learn_backtest(plan: Plan, job: Callable[[], Job], source: Source, workers: Workers) -> Job:
    samples = group_samples(plan.attributes, partial(fetched, source, workers))
    samples[()] = sample_of(source, workers)
    found: dict[str, GroupPools] = {}
    for name, model in plan.models.items():
        pools = workers.map(partial(_past_pools, plan, model), samples.values())
        found[name] = dict(zip(samples, pools, strict=True))
    plan.pools = found
    return job()


def pooled_backtest_job(plan: Plan, job: Callable[[], Job]) -> Job:
    """`job` makes it from the plan, once that has its pools."""
    return replace(job(), first_pass=partial(_learn_backtest, plan, job))


def pooling_note(source: Source) -> str:
    """A suggestion, if the first series move together, or some are new beside long ones."""
    attempts = source.attempts() if isinstance(source, Table) else ()
    found = [*islice((each for _, each in attempts if isinstance(each, Series)), _LOOKED_AT)]
    ends = [place_of(each.calendar, len(each)) for each in found]
    end = max(ends, key=ends.count, default=None)
    found = [each for each, own in zip(found, ends, strict=True) if own == end]
    if len(found) < _LEAST_TO_SUGGEST:
        return ""
    steps = min(max(map(len, found)), 200)
    hint = "so --pool may well improve the forecasts."
    if min(map(len, found)) < min(steps / 4, 24):
        return f"Some series are much shorter than others, {hint}"
    signs = [np.nan_to_num(np.sign(np.diff(each.values[-steps:]))) for each in found]
    moves = np.array([np.pad(each, (steps - len(each), 0)) for each in signs])
    own = (moves**2).sum()
    together = (moves.sum(axis=0) ** 2).sum()
    is_shared = together - own > _TOGETHER * (len(moves) - 1) * own > 0
    return f"The series move together, {hint}" * bool(is_shared)
