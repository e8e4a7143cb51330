"""Older formats. A migration makes today's object from the fields that a kind had then.

A record is decoded from the leaves up, so a migration's fields are migrated already. A kind that
has no migration means what it does today.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.mixture import scores
from dqlm.engines.prediction import Predictor
from dqlm.engines.sandwich import Sandwich
from dqlm.forecasting.assumptions import refusals
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.closest import Choice
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.history import History
from dqlm.forecasting.starting import automatic_model
from dqlm.forecasting.stated import StatedModel
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.series import Series
from dqlm.series.calendar import ticks_at
from dqlm.series.clock import Clock
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import encoded, gather
from dqlm.spec.components import Seasonal
from dqlm.spec.holidays import Holidays, first_days
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.terms import Component, columns_of
from dqlm.storage.schema import BY_NAME, made

Migrations = Mapping[str, Callable[..., Any]]
"""By the kind's saved name. Each takes the saved fields as keywords, or a map's entries."""
_REPORTS_KEPT = 40
_CHECKSUM_RANGES = 32
_HOLIDAY_YEARS = np.array(["2000-01-01", "2025-12-31"], "M8[D]").astype(np.int64)


def _filter(quantiles: Any, **rest: Any) -> Any:
    return made("filter", likelihood=AsymmetricLaplace(quantiles), **rest)


def _filters(**old: Any) -> StatedModel:
    """They kept a joint fit's departures even beside separate quantiles, and an error shape."""
    own, median = old["separate"], old["median"]
    lanes = own or median
    sd = np.sqrt(np.pi / 2) * old["mean_absolute_noise"]
    # An offset that leaves the next one-step quantiles about where those filters put them
    F = np.concatenate([part.block.F[-1] for part in old["layout"].parts])
    spread = median.volatility.ahead(median.recent, 1).item()
    q = (lanes.C + median.volatility.gain(spread) * lanes.W) @ F @ F
    offset = scores(lanes.likelihood.tau) * np.sqrt(1 + q / (spread * sd) ** 2)
    departures = (None if own else old["departures"]), old["departure_states"]
    predictor = Predictor(median, own, np.full(len(offset), sd), offset, *departures)
    return StatedModel(old["layout"], old["scaling"], predictor, old["method"], Settings())


def _without_retired(name: str) -> Callable[..., Any]:
    """Today's object from the fields that it still has."""

    def migrate(**saved: Any) -> Any:
        return made(name, **{key: saved[key] for key in saved if key in BY_NAME[name].fields})

    return migrate


def _choice(layout: Any, transforms: Any, weights: Any, **_: Any) -> Choice:
    seasons = (part.component for part in layout.parts if isinstance(part.component, Seasonal))
    return Choice(tuple(season.period for season in seasons), transforms[int(weights.argmax())])


def _first_choice(ensemble: Any, transforms: Any) -> Choice:
    """The members had a transform each, and a whole and a recent log score."""
    best = ensemble.scaling_index[(ensemble.running[:, -2:] @ (0.3, 0.35)).argmax()]
    return _choice(ensemble.layout, transforms, np.arange(len(transforms)) == best)


def _first_forecaster(filters: Any, ensemble: Any, **rest: Any) -> Forecaster:
    """A monitor kept no ensemble, and goes on with its filters."""
    return _without_retired("forecaster")(**rest, model=ensemble or filters)


def _rebuilt(old: Forecaster, spec: ModelSpec, series: Series) -> Forecaster:
    """An automatic model kept filters' states. Today's is made from the values behind them."""
    model = automatic_model(spec, encoded(gather(spec, series)))
    support = replace(old.support, lower=min(old.support.lower, model.support.lower))
    past = replace(model.past, calendar=old.calendar, stop=old.position)
    past = replace(past, start=old.position - len(model.values))
    model = replace(model, support=support, levels=old.quantiles, past=past)
    return Forecaster(old.calendar, old.position, old.quantiles, support, model, old.history)


def _is_retired(forecaster: Forecaster) -> bool:
    return isinstance(forecaster.model, SimpleNamespace)


def _with_history(old: Forecaster, values: Floats) -> Forecaster:
    """Format 1 kept no summary of the data, against which a forecast is checked."""
    if old.history.count:
        return old
    window = Window(old.calendar, old.position - len(values), old.position, {})
    return replace(old, history=History().after(window, values))


def _map(entries: dict[str, Any]) -> dict[str, Any]:
    """A map is a shared record, a fit with its forecaster, or some columns by name."""
    if isinstance(entries.get("model"), ModelSpec):
        return {"formats": {}, **entries}
    if not isinstance(old := entries.get("forecaster"), Forecaster):
        return entries
    fit = entries["fit"]
    old = _with_history(old, fit.observed.values)
    return {
        "fit": fit,
        "forecaster": _rebuilt(old, fit.asked, fit.series) if _is_retired(old) else old,
    }


def _with_older_steps(model: AutomaticModel, old: Any, steps: int) -> AutomaticModel:
    """On hours and days, format 2 kept a longer history: in working units, on the clock's slots,
    and with a formula's columns in place of the raw ones."""
    old = getattr(old, "of_values", old)
    past = model.past
    if not (direct := getattr(old, "direct", None)):
        return model
    parts = (part.component for part in old.layout.parts)
    names = dict.fromkeys(n for p in parts if isinstance(p, Component) for n in columns_of(p))
    if [*names] != [*past.columns]:
        return model
    first = past.stop - min(steps, len(direct.history))
    if first >= past.start:
        return model
    places = direct.division.clock.slots(past.calendar, first, past.start) - direct.end
    rows = direct.history[places.clip(-len(direct.history), -1)]
    values = model.support.unsmoothed(old.scaling.unscale(rows[:, 0]), None)
    columns = {
        name: np.append(x, past.columns[name])
        for name, x in zip(past.columns, rows[:, 1:].T, strict=False)
    }
    if columns.keys() != past.columns.keys():
        return model
    values = np.append(values, model.values)
    past = Window(past.calendar, first, past.stop, columns)
    return replace(model, past=past, values=values, tuned=len(values))


def _with_aligned_reports(state: Any) -> Any:
    """Each age had its latest pairs of a report and its final value, with no times."""
    if (held := state.provisional) is None:
        return state
    reports = np.full((held.steps, len(state.values)), np.nan)
    for row, pairs in zip(reports, held.revisions, strict=True):
        stop = len(row)
        for report, final in pairs[::-1]:
            if len(steps := np.flatnonzero(state.values[:stop] == final)):
                stop = steps[-1]
                row[stop] = report
    return replace(state, provisional=replace(held, revisions=reports[:, -_REPORTS_KEPT:]))


def _tracker(**saved: Any) -> Any:
    if saved.get("checksums") is None:  # They start with the next step to leave.
        starts, counts, sums = np.zeros((3, _CHECKSUM_RANGES), dtype=np.int64)
        saved["checksums"] = made("checksums", steps=0, starts=starts, counts=counts, sums=sums)
    saved.setdefault("fitted", max(saved["steps"] // 2, 1))
    state = _with_aligned_reports(made("tracker", **saved))
    old = state.forecaster
    count = min(state.steps, len(state.values))
    spec = state.model
    values = state.values[-count:]
    columns = {n: x[-count:] for n, x in state.columns.items()}
    divisor = columns[spec.exposure] / spec.per if spec.exposure else np.ones(count)
    divisor = np.where(divisor > 0, divisor, np.nan)
    refused = np.any([*refusals(spec, old.support, values, values / divisor).values()], axis=0)
    values = np.where(refused, np.nan, values)
    old = _with_history(old, values / divisor)
    if not _is_retired(old):
        return replace(state, forecaster=old)
    if np.isnan(values).all():  # Its values are all older, so their mean stands for them.
        values[0] = old.history.total / max(old.history.count, 1)
        columns = {
            name: np.full(count, state.last_regressors.get(name, spec.per)) for name in columns
        }
    series = Series(values, old.calendar.shifted(old.position - count), state.name, columns)
    forecaster = _rebuilt(old, spec, series)
    assert isinstance(forecaster.model, AutomaticModel)
    model = _with_older_steps(forecaster.model, old.model, state.steps)
    return replace(state, forecaster=replace(forecaster, model=model))


def _chart_design(watched: Any, **saved: Any) -> Any:
    """Each chart watched the same sides, and opened an incident with one breach."""
    ones = np.ones(len(saved["spans"]), dtype=np.int64)
    added = {"runs": ones, "holds": saved["hold"] * ones, "watched": np.outer(ones, watched) > 0}
    return made("chart-design", **saved, **added)


def _chart_state(**saved: Any) -> Any:
    return made("chart-state", **saved, streaks=np.zeros((len(saved["muted"]), 2, 2), np.int64))


def _charts(**saved: Any) -> Any:
    limits = np.full(saved["state"].limits.shape, np.inf)
    return made("control-charts", **saved, first_limits=limits, rate=1 / saved["budget"])


def _stated_detector(old: SimpleNamespace) -> Any:
    """Stated quantiles had a detector of their own, with an episode for each threshold."""
    forecaster = old.tracker.forecaster
    usual = old.usual_range
    baseline = (usual.baseline, tuple(usual.limits)) if usual else (None, ())
    start = BY_NAME["budget-monitor"].cls.empty  # type: ignore[attr-defined]
    detector = start(old.rule, forecaster.calendar, forecaster.model.scaling, *baseline)
    charts = detector.charts
    kind = None
    charts.state.seen[0] = charts.design.spans  # Or a mean would start as its first value.
    sides = np.flatnonzero(charts.design.watched[: len(old.episodes)].any(axis=0))
    for first, episodes, kinds in (
        (0, old.episodes, ("above", "below")),
        (-len(sides), usual.episodes if usual else (), ("high", "low")),
    ):
        for chart, (side, episode) in enumerate(zip(sides, episodes, strict=False), first):
            charts.state.streaks[chart, side] = episode.breaches, episode.span * (not episode.calm)
            if episode.alerting and kind is None:
                kind = old.incident.kind if old.incident else kinds[side]
                charts.state.clock[1:] = episode.calm, episode.age
    return replace(
        detector, charts=replace(charts, rate=old.false_alarm_rate or charts.rate), kind=kind
    )


def _monitor(**saved: Any) -> Any:
    """A model that was made from the values must not learn those of an open alert."""
    absent = dict.fromkeys(["usual_range", "false_alarm_rate", "budget", "incident", "active"])
    old = SimpleNamespace(**absent | saved)
    kept = {key: saved[key] for key in saved if key in BY_NAME["monitor"].fields}
    state = made("monitor", **kept, detector=old.budget or _stated_detector(old))
    forecaster = state.tracker.forecaster
    if not isinstance(model := forecaster.model, AutomaticModel) or state.incident is None:
        return state
    is_open = ticks_at(model.past.calendar, model.past.steps) >= state.incident.start
    lead = max((episode.span for episode in old.episodes if episode.alerting), default=0)
    is_open[len(is_open) - lead :] = True
    values = np.where(is_open, np.nan, model.values)
    if is_open.sum() > (state.rule.hold or len(values)) or np.isnan(values).all():
        return state
    forecaster = replace(forecaster, model=replace(model, values=values))
    return replace(state, tracker=replace(state.tracker, forecaster=forecaster))


def _joint_posterior(median: Any, departure: Any, departure_states: Any, **rest: Any) -> Any:
    """Such a posterior replaced the error of the median's mean whenever it was read."""
    if getattr(median, "one_step", None) is None:
        median, departure = _level_alone(median, 0.0), _level_alone(departure, 1.0)
        ratio = median.covariance.item() / max(departure.covariance.item(), 1e-300)
        departure = replace(departure, leader=median, correlation=min(ratio**0.5 / 2, 1.0))
    parts = {"median": median, "departure": departure, "departure_states": departure_states}
    return made("joint-posterior", **parts, **rest)


def _level_alone(posterior: Any, factor: float) -> Sandwich:
    """The level is the first state that always counts once, and feeds only itself."""
    design = getattr(posterior, "space", posterior).design
    rows, columns, values = design.G
    kept = (rows == columns) & (values == 1).all(axis=0)
    states = np.setdiff1d(columns[kept], columns[~kept & values.any(axis=0)])
    level = states[(design.F[:, states] == 1).all(axis=0)][:1]
    one = np.ones((1, 1))
    return Sandwich(posterior, level, one, 0 * one, factor * one)


def _holidays(**saved: Any) -> Holidays:
    """They were known by name alone, but listed in the order of the year. So a name that the
    holidays package has dropped is that of the new one between the same neighbours."""
    term: Holidays = made("holidays", **saved)
    if not (isinstance(term.calendar, str) and saved["effects"]):
        return term
    fitted = [*dict.fromkeys(name for name, _ in saved["effects"])]
    every = first_days(term, _HOLIDAY_YEARS)
    dated = sorted((int(day), name) for name, own in every.items() for day in own)
    days = {name: day for day, name in dated if 0 <= _HOLIDAY_YEARS[1] - day < 365}
    yearly = [name for name in fitted if name in days or name not in every]
    new = _after_each([*days], fitted)
    examples = []
    for before, lost in _after_each(yearly, days).items():
        if len(found := new.get(before, ())) == len(lost):
            examples += [(name, days[own]) for name, own in zip(lost, found, strict=True)]
    return replace(term, _examples=tuple(examples))


def _after_each(names: list[str], known: Container[str]) -> dict[str, list[str]]:
    """The unknown names that follow each known one, with the list as a circle."""
    start = next((n for n, name in enumerate(names) if name in known), 0)
    runs: dict[str, list[str]] = {}
    run: list[str] = []
    for name in names[start:] + names[:start]:
        if name in known:
            run = runs[name] = []
        else:
            run.append(name)
    return runs


_RETIRED = (
    "automatic-model automatic-trend candidates compression direct-division direct-learned "
    "direct-model effects ensemble error-quantiles histogram horizon-errors lag-regression lags "
    "peak running-total episode usual-range"
)

_FORMAT_2: Migrations = {
    **dict.fromkeys(_RETIRED.split(), SimpleNamespace),
    "clock": lambda interval: Clock(interval),
    "choice": _choice,
    "constants": _without_retired("constants"),
    "history": _without_retired("history"),
    "holidays": _holidays,
    "support": _without_retired("support"),
    "tracker": _tracker,
    "monitor": _monitor,
    "chart-design": _chart_design,
    "chart-state": _chart_state,
    "control-charts": _charts,
    "map": _map,
}

_FORMAT_1: Migrations = {
    **_FORMAT_2,
    **dict.fromkeys(["error-shape", "tally", "climate"], SimpleNamespace),
    "joint-posterior": _joint_posterior,
    "filter": _filter,
    "filters": _filters,
    "choice": _first_choice,
    "forecaster": _first_forecaster,
}

MIGRATIONS: dict[int, Migrations] = {1: _FORMAT_1, 2: _FORMAT_2, 3: {}}
"""By the format that they read."""
