"""`dqlm.monitor`, and the `Alerts` that it returns."""

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.atomic import AnyPath
from dqlm.files.table import formats_of
from dqlm.files.writer import with_text_times
from dqlm.forecasting.plausibility import doubt
from dqlm.model import Model
from dqlm.monitoring import rules
from dqlm.monitoring.findings import incident_frame
from dqlm.monitoring.following import Monitoring
from dqlm.monitoring.rules import Rule
from dqlm.monitoring.together import PANEL, PanelUpdater
from dqlm.panel.runner import Workers
from dqlm.panel.status import status_frame, warn_of
from dqlm.results.frames import joined, stack
from dqlm.results.text import table
from dqlm.series import as_series
from dqlm.series.wording import counted
from dqlm.spec.model_spec import named_columns
from dqlm.storage.archive import StateStore, locked
from dqlm.tracking.rows import as_rows
from dqlm.tracking.shared_record import open_store, resolve_provisional, shared_record
from dqlm.tracking.store_updater import SeriesInput, StoreUpdater, UpdateLog
from dqlm.tracking.updating import UpdateCounts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Alerts:
    """What `monitor` found in the steps that were new to it.

    `len(alerts)` counts the alerts. A panel's frames start with `id`.
    """

    _alerts: pd.DataFrame
    _steps: pd.DataFrame
    _incidents: pd.DataFrame
    _active: pd.DataFrame
    _rate: float
    _log: UpdateLog
    _head: str
    _name: str = "y"

    @property
    def false_alarm_rate(self) -> float:
        """How many alerts of any kind come by chance, for each value that is judged.

        For a panel it is the mean over the series or, with `budget_for="panel"`, the whole panel's
        for each time. For stated quantiles it is counted from the series' incidents so far, true
        ones included, and drawn towards the rate that independent breaches would give.
        """
        return self._rate

    def to_frame(self) -> pd.DataFrame:
        """Return the alerts. An incident raises one, of the kind that came first.

        | `kind` | What raised it |
        |---|---|
        | `above`, `below` | Values far from their one-step forecasts |
        | `shift-up`, `shift-down` | Small forecast errors that have kept to one side |
        | `high`, `low` | Values far from what is usual at that time, a record, or an epidemic |
        | `spread` | Record changes from step to step, with `side="both"` and a budget from 192 |

        Returns:
            `time`, `kind`, `since`, `observed`, `median`, `threshold` and `bayes_factor`. `since`
                is the first step of the run of breaches. Only a shift under stated quantiles has a
                Bayes factor.
        """
        return self._alerts.copy()

    def incidents(self) -> pd.DataFrame:
        """Return each incident that these steps open, continue or close.

        An alert opens an incident, and later breaches join it. It closes after 0.5% of the budget
        without one, and at least one step; for stated quantiles, after `sustained` steps.

        Returns:
            `start`, `end`, `kind`, `peak`, `severity` and `open`. `end` is its last breach so far,
                and `peak` its highest, or its lowest in a fall. A severity of 1 is just at the
                threshold, and 2 is twice as far from what was expected.
        """
        return self._incidents.copy()

    def active(self) -> pd.DataFrame:
        """Return the incidents that are open now, the most severe first.

        It has the columns of `incidents`, and covers every series in the state, whenever its
        incident began.
        """
        return self._active.copy()

    def steps(self) -> pd.DataFrame:
        """Return a row for each step and watched side.

        Returns:
            `time`, `side`, `observed`, `median`, `threshold`, `breach` and `alert`, which is
                whether an alert on that side is open. `usual_median`, `usual_threshold`,
                `usual_breach` and `usual_alert` say the same of the usual range, or are NaN and
                false. A budget has one threshold for everything, so it fills only the first. With
                provisional steps, `provisional`, `nowcast`, `lower` and `upper` follow.
        """
        return self._steps.copy()

    def status(self) -> pd.DataFrame:
        """Return how each series of a panel fared: `id`, `status` and `reason`."""
        return status_frame(self._log.statuses)

    def plot(self, *, ax: "Axes | None" = None, id: str | None = None) -> "Axes":
        """Draw the values with their thresholds, breaches and alerts.

        Args:
            ax: The axes to draw on. Left out, a new figure's.
            id: Which series of a panel.
        """
        from dqlm.plots import canvas, thresholds

        steps = self._steps
        found = self._alerts
        name = self._name
        if ("id" in steps) != (id is not None):
            raise InputError("id names one series of a panel. Give it for a panel, and only then.")
        if id is not None:
            steps = steps[steps["id"] == id]
            found = found[found["id"] == id]
            name = id
        if steps.empty:
            raise InputError(f"There is nothing to draw: no step of {name!r} was new.")
        return thresholds.draw_alerts(canvas.axes(ax), steps, found, name)

    def __len__(self) -> int:
        return len(self._alerts)

    def __repr__(self) -> str:
        return self._head + f"\n{table(with_text_times(self._alerts))}" * bool(len(self))


def false_alarm_rate(store: StateStore, counts: UpdateCounts) -> float:
    first = next(iter(store.values()))
    rule = first.rule
    charts = first.detector.charts
    if counts.steps and rule.budget_for != "panel":
        return counts.false_alerts / counts.steps
    return float(charts.rate if rule.is_stated else rule.shares / charts.budget)


def describe_alerts(alerts: int, counts: UpdateCounts, store: StateStore) -> str:
    if not counts.steps:
        if counts.revised:
            return f"{counted(alerts, 'alert')} from revised values. No step was new."
        return "No step was new, so nothing was judged."
    wait = 1 / false_alarm_rate(store, counts)
    rule = store.shared["rule"]
    rate = f"one in {wait:,.0f} steps" if wait < 1e9 else "less than one in a billion steps"
    rate += " of the whole panel" * (rule.budget_for == "panel")
    rate += ", the default budget (--budget)" * (rule.budget is None and not rule.is_stated)
    found = f"{counted(alerts, 'alert')} in {counted(counts.steps, 'new step')}"
    return f"{found}. By chance, alerts come at {rate}."


def updater_for(rule: Rule) -> type[StoreUpdater]:
    return PanelUpdater if rule.budget_for == "panel" else StoreUpdater


def resolve_rule(store: StateStore, stated: Mapping[str, Any]) -> Rule:
    """The store's rule, which a new one takes from `stated`. What is stated again must agree."""
    stated = {name: value for name, value in stated.items() if value is not None}
    rule = rules.make_rule(**stated)
    saved: Rule = store.shared.setdefault("rule", rule)
    for name in (field.name for field in fields(Rule) if field.name in stated):
        given, held = getattr(rule, name), getattr(saved, name)
        if given != held:
            raise InputError(
                f"The state was started with {name}={held}, not {stated[name]}. "
                "Leave that out, or start another state."
            )
    return saved


def active_incidents(store: StateStore) -> pd.DataFrame:
    """Those of every series in the state, even one that had no new row."""
    frames = [
        (id, incident_frame(state.tracker.forecaster.calendar, [*filter(None, [state.active])]))
        for number, (id, state) in enumerate(store.items())
        if state.active or not number  # The first gives the columns their types.
    ]
    if (whole := store.shared.get("panel")) and whole.active:
        frames.append((PANEL, incident_frame(whole.calendar, [whole.active])))
    frame = stack(frames) if store.kind.startswith("panel") else frames[0][1]
    return frame.sort_values("severity", ascending=False, kind="stable", ignore_index=True)


def monitor(
    y: Any,
    X: Any = None,
    *,
    model: Model | None = None,
    train: Any = None,
    budget: int | str | None = None,
    budget_for: str | None = None,
    side: str | None = None,
    min_count: int | None = None,
    provisional: int | None = None,
    above_quantile: float | None = None,
    below_quantile: float | None = None,
    usual_quantile: float | None = None,
    sustained: int | None = None,
    hold: int | None = None,
    bayes_factor: float | None = None,
    widen: float | None = None,
    state: AnyPath | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Alerts:
    """Fit the start of a series, then raise alerts where later values are unusual.

    The thresholds come from a `budget` of false alerts. Any of `above_quantile`, `below_quantile`,
    `usual_quantile`, `sustained`, `bayes_factor` and `widen` asks for the model's own quantiles as
    thresholds in its place.

    Args:
        y: The values, as for `Model.fit`, or a panel from `dqlm.read`.
        X: Regressors and exposure, as for `Model.fit`.
        model: Left out, it is automatic. Its `exclude` keeps past epidemics out of the baseline,
            though later steps that it covers are still judged. Its quantiles are not used.
        train: How many steps to fit, or the last time to fit. Left out, half of the values.
        budget: The steps, or the time such as `"month"` or `"2years"`, for one false alert of any
            kind. It is at least 10 steps. Left out, it is 100 steps, or a week if that is more.
        budget_for: Whether the budget is for each `"series"` (the default) or the whole `"panel"`.
            Then series that rise together also raise alerts, with the id `(panel)`.
        side: What a budget watches for: `"above"` (the default), `"below"` or `"both"`.
        min_count: The least count that can raise an upward alert. A downward one needs that count
            to have been expected.
        provisional: How many of the last steps may still be revised. They are nowcast and judged
            again, and breach only if their whole 80% band does.
        above_quantile: The one-step quantile that is the upper threshold. It is 0.95 if stated
            quantiles are asked for and neither side has one.
        below_quantile: The one-step quantile that is the lower threshold.
        usual_quantile: The quantile of the usual range for the time of year, which catches smooth
            growth. A lower side takes one minus it, and 1 turns it off. Left out, it raises about
            as few false alerts as the one-step threshold, and is watched if the series wanders.
        sustained: Breaches in a row that open an alert (2). As many steps without one close it.
        hold: For how many observations an incident is kept from the model, before the change is
            accepted. Left out, 26, or a day if that is more.
        bayes_factor: The Bayes factor against the model that signals a shift (400). `math.inf`
            turns it off.
        widen: What an alert multiplies the state's variance by, so that the model catches up (1).
            Above 1 there is no hold.
        state: A file that carries the monitor from one call to the next. If it exists, its model
            and rule hold, and only later steps are judged, so no alert is raised twice.
        threads: For a panel, as in `Panel`.
        executor: For a panel, as in `Panel`.
        progress: For a panel, as in `Panel`.

    Returns:
        The alerts, their incidents, and every step's thresholds.
    """
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a dqlm.Model, not {type(model).__name__}.")
    stated = {
        "budget": budget,
        "budget_for": budget_for,
        "side": side,
        "min_count": min_count,
        "above_quantile": above_quantile,
        "below_quantile": below_quantile,
        "usual_quantile": usual_quantile,
        "sustained": sustained,
        "hold": hold,
        "bayes_factor": bayes_factor,
        "widen": widen,
    }
    workers = Workers(threads, executor, progress)
    is_panel = isinstance(y, Table) and y.is_panel
    log = UpdateLog()
    if is_panel and X is not None:
        raise InputError("A panel's regressors are in its table: dqlm.read(..., regressors=...).")
    with nullcontext() if state is None else locked(state):
        used = model or Model()
        shared = shared_record(used, None, named_columns(used))
        store = open_store(state, "monitor", shared, stated=model is not None)
        rule = resolve_rule(store, stated)
        revisable = resolve_provisional(store, provisional)
        follower = Monitoring(store.shared["model"], rule, store.shared["gaps"], train, revisable)
        updater = updater_for(rule)(follower, store, workers)
        updater.check_shape(is_panel)
        updater.note_formats(formats_of(y) if isinstance(y, Table) else {})
        items = y.attempts() if is_panel else [_alone(y, X, store)]
        found = list(updater.take(items, len(y) if is_panel else 1, log))
        if is_panel:
            warn_of(log.statuses)
        else:
            for status in log.statuses:
                doubt(status.reason)
        if state is not None:
            store.save(state)
    alerts, steps, incidents = map(joined, zip(*found, strict=True))
    rate = false_alarm_rate(store, log.counts)
    head = describe_alerts(len(alerts), log.counts, store)
    name = "y" if is_panel else next(iter(store))
    return Alerts(alerts, steps, incidents, active_incidents(store), rate, log, head, name)


def _alone(y: Any, X: Any, store: StateStore) -> tuple[str, SeriesInput]:
    for id, state in store.items():
        rows = as_rows(y, X, state.tracker)
        # As on the first call, dated blanks at the end are yet to be reported.
        return id, replace(rows, open_ended=rows.stamps is not None)
    series = as_series(y, X)
    return series.name, series
