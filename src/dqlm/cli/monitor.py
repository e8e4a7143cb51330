"""`dqlm monitor`."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from dqlm.cli.console import tell
from dqlm.cli.modelling import ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, StreamOptions
from dqlm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

ALERTED = 3
Tables = Literal["alerts", "steps", "incidents", "active"]


@Parameter(name="*", group="Alerts")
@dataclass(frozen=True, kw_only=True)
class RuleOptions:
    budget: str | None = None
    """The steps or the time for one false alert of any kind, such as 5000 or month (100 steps, or
    a week if that is more). It sets the thresholds from the series' own past."""
    budget_for: Literal["series", "panel"] | None = None
    """Whether the budget is for each series, or for the whole panel. Then series that rise together
    also raise alerts, with the id (panel)."""
    side: Literal["above", "below", "both"] | None = None
    """What a budget watches for (above)."""
    min_count: int | None = None
    """The least value that can raise an upward alert. For a downward one, the least expected."""
    above_quantile: float | None = None
    """In place of a budget, watch for values above this one-step quantile, such as 0.95."""
    below_quantile: float | None = None
    """Watch for values below this one-step quantile, such as 0.05."""
    usual_quantile: float | None = None
    """The quantile of the usual range for the time of year, such as 0.9, past which a series is
    high or low. Left out, it raises as few false alerts as the one-step one. 1 turns it off."""
    sustained: int | None = None
    """Breaches in a row that open an alert (2). As many steps without one close it."""
    hold: int | None = None
    """For how many observations an incident is kept out of the baseline (26, or a day if
    that is more)."""
    bayes_factor: float | None = None
    """The Bayes factor against the model that signals a shift (400). inf turns it off."""
    widen: float | None = None
    """Multiply the state's variance by this at an alert, such as 10, so that it catches up."""


def monitor(
    file: File,
    /,
    *,
    state: Path | None = None,
    train: str | None = None,
    provisional: int | None = None,
    table: Annotated[Tables, Parameter(group="Output")] = "alerts",
    alerts: RuleOptions = RuleOptions(),
    model: ModelOptions = ModelOptions(),
    reading: ReadOptions = ReadOptions(),
    options: StreamOptions = StreamOptions(),
) -> int:
    """Raise alerts where values are unusual, at a stated rate of false ones (--budget).

    Args:
        state: A file that carries the monitor between runs, so that no alert is raised twice. The
            first run makes it, and later runs take the model and the rule from it.
        train: What the baseline is fitted on: a number of steps, or a last time (2019-12 or
            ..2019). Left out, the first half of a file, or 100 rows of a pipe (two days, if they
            are minutes apart).
        provisional: How many of the last steps may still be revised. They are nowcast, and judged
            again.
        table: Write the alerts, every step with its threshold, the incidents that these steps
            touch, or those that are active now, the worst first.
    """
    from dqlm.cli.streaming import stream_run, training
    from dqlm.monitoring.alerts import active_incidents, describe_alerts, resolve_rule, updater_for
    from dqlm.monitoring.following import Monitoring
    from dqlm.series.wording import counted
    from dqlm.tracking.shared_record import resolve_provisional

    if model.quantiles is not None:
        raise InputError(
            "A monitor's quantiles are its thresholds. Use --above-quantile and --below-quantile."
        )
    raised = 0

    def frames() -> "Iterator[pd.DataFrame]":
        nonlocal raised
        for found, steps, incidents in stream.run(file, reading, follower):
            raised += len(found)
            if table != "active":
                yield {"alerts": found, "steps": steps, "incidents": incidents}[table]
        if state is None and not stream.counts.steps:  # Exit code 0 would be an all-clear.
            raise InputError(
                "Nothing was judged. Lower --train, or keep the baseline for later with --state."
            )
        if table == "active" and stream.store:
            yield active_incidents(stream.store)

    with stream_run("monitor", state, model, reading, options) as stream:
        rule = resolve_rule(stream.store, asdict(alerts))
        saved = stream.store.shared["model"]
        revisable = resolve_provisional(stream.store, provisional)
        follower = Monitoring(saved, rule, stream.gaps, training(train), revisable)
        stream.updater = updater_for(rule)
        raised += stream.recovered * (table == "alerts")  # A killed run found them.
        stream.write(frames())
    if not stream.is_finished:
        if not raised:  # The rest was not judged, so this is no all-clear.
            raise InputError(stream.describe_stop())
        tell(f"Found {counted(raised, 'alert')}. {stream.describe_stop()}")
        return ALERTED
    tell(
        describe_alerts(raised, stream.counts, stream.store)
        + stream.describe_revised()
        + stream.describe_skipped()
    )
    stream.draw(_draw)
    return ALERTED if raised else 0


def _draw(ax: "Axes", name: str, alerts: "pd.DataFrame", steps: "pd.DataFrame", _: object) -> None:
    from dqlm.plots.thresholds import draw_alerts

    draw_alerts(ax, steps, alerts, name)
