"""Backtests of a panel's totals. Each origin's forecast is that of the panel as it then stood."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.backtesting.run import Plan
from dqlm.errors import InputError
from dqlm.panel.forecasts import ForecastRequest
from dqlm.panel.group_scores import GroupScores
from dqlm.panel.jobs import Job, backtest_frame, plan_job
from dqlm.panel.runner import Chunk, Workers, add_sums, run
from dqlm.panel.sharing import pooled_backtest_job, sample_in_order, shared
from dqlm.panel.sources import Source, tables_of
from dqlm.panel.status import Status
from dqlm.panel.totals import TOTAL, group_ids
from dqlm.pooling.groups import Groups
from dqlm.pooling.sample import commonest_ends, place_of
from dqlm.results.frames import stack
from dqlm.results.prediction import Prediction
from dqlm.series import Series
from dqlm.spec.model_spec import ModelSpec, exposure_divisor


def _every_series(source: Source) -> dict[str, Series]:
    attempts = (pair for table in tables_of(source) for pair in table.attempts())
    return {
        id: each for id, each in attempts if isinstance(each, Series) and not each.calendar.kept
    }


def _observed(spec: ModelSpec, members: list[Series], frame: Series) -> Floats:
    """Their sum on the frame's steps. It is missing where a series that has begun has no value."""
    sums = np.zeros((2, len(frame)))
    start = place_of(frame.calendar, 0)[1]
    for series in members:
        divisor = exposure_divisor(spec, series)
        first = place_of(series.calendar, 0)[1] - start
        own = np.array([series.values, np.ones(len(series)) if divisor is None else divisor])
        own = own[:, max(-first, 0) : max(len(frame) - first, 0)]
        sums[:, max(first, 0) :][:, : own.shape[1]] += own
    return np.asarray(sums[0] / sums[1] if spec.exposure else sums[0])


def _forecasts(
    request: ForecastRequest, panel: Mapping[str, Series], end: int, workers: Workers,
    is_pooled: bool, columns: tuple[str, ...], groups: Groups,
) -> dict[str, Prediction]:  # fmt: skip
    steps = {id: end - place_of(series.calendar, 0)[1] for id, series in panel.items()}
    past = {id: panel[id].head(count) for id, count in steps.items() if count > 0}
    workers = replace(workers, progress=False)
    sample = sample_in_order(past.items())
    request = shared(request, sample, lambda ids: past, workers, is_pooled, columns, groups)
    job = request.job()
    sums = dict[str, Floats]()
    for chunk in run(past.items(), len(past), job.work, job.gather, workers, most=job.most):
        add_sums(sums, chunk.sums)
    assert request.totals is not None
    return {each.status.id: each.forecast for each in request.totals.finished(sums, past)}


def _rows(
    plan: Plan, table: str, is_pooled: bool, columns: tuple[str, ...], groups: Groups,
    source: Source, workers: Workers,
) -> Iterator[Chunk[pd.DataFrame]]:  # fmt: skip
    if not (panel := _every_series(source)):
        return
    ((step, end),) = commonest_ends(panel, 1)
    schedule = plan.schedule
    panel = {id: each for id, each in panel.items() if each.calendar.grid.step == step}
    frame = max((s for s in panel.values() if place_of(s.calendar, len(s))[1] == end), key=len)
    origins = schedule.positions(frame)
    rows = dict[str, list[Floats]]()
    members: dict[str, list[Series]] = {}
    for id, series in panel.items():
        for label in *group_ids(id, columns, groups), TOTAL:
            members.setdefault(label, []).append(series)
    for model in plan.models.values():
        request = ForecastRequest(model, plan.engine, schedule.horizon, attributes=plan.attributes)
        request = replace(request, total=schedule.total or schedule.shortfall)
        for origin in origins.tolist():
            place = end - len(frame) + origin + 1
            found = _forecasts(request, panel, place, workers, is_pooled, columns, groups)
            shape = 1 + schedule.shortfall, schedule.horizon, len(request.levels) + 2
            lacking = np.full(shape, np.nan)
            for label in members:
                row = schedule.scored(found[label], request.levels) if label in found else lacking
                rows.setdefault(label, []).append(row)
    spec = next(iter(plan.models.values()))
    results = []
    for label in sorted(members, key=lambda label: (label == TOTAL, label)):
        observed = _observed(spec, members[label], frame)
        result = plan.result(frame.calendar, observed, origins, rows[label], (-np.inf, np.inf))
        results.append((label, backtest_frame(result, table)))
    yield Chunk(stack(results), [Status(label, "ok") for label, _ in results])


def backtest_job(
    plan: Plan, table: str, is_pooled: bool, labels: Callable[[Sequence[str]], Groups],
    totals: tuple[str, ...] | None, by: tuple[str, ...] | None, unit_value: str | None,
) -> Job:  # fmt: skip
    """`labels` gives each id's text in some columns."""
    if totals is not None and (by is not None or plan.lead_times is not None):
        raise InputError(
            "totals scores the forecasts of sums, while by and a column of lead times go by each "
            "series' own forecasts. Ask for one or the other."
        )
    if totals is not None and plan.against is not None:
        raise InputError(
            "against holds forecasts of the series, not of their totals. Leave one out."
        )
    if unit_value is not None and by is None:
        raise InputError("unit_value weighs the series of a group. Add by (--by all).")
    make: Callable[[], Job] = partial(plan_job, plan, table)
    if by is not None:
        values = None if unit_value is None else labels([unit_value])
        make = GroupScores(plan, table, by, labels(by), values).job
    job = pooled_backtest_job(plan, make) if is_pooled else make()
    if totals is None:
        return job
    return replace(job, last_pass=partial(_rows, plan, table, is_pooled, totals, labels(totals)))
