"""`dqlm.nowcast`, and the `Nowcast` that it returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.files.options import Names, Options, checked_options
from dqlm.files.writer import with_text_times
from dqlm.forecasting.distribution import normal_scores
from dqlm.forecasting.plausibility import doubt
from dqlm.nowcasting.backtest import NowcastBacktest, replay
from dqlm.nowcasting.delays import shares_reported
from dqlm.nowcasting.errors import STEPS, STRATA, predict
from dqlm.nowcasting.model import Estimates, estimate
from dqlm.nowcasting.reading import read_reports
from dqlm.nowcasting.triangle import MOST_DELAY, Triangle, build
from dqlm.results.frames import long_frame
from dqlm.results.hub import HUB_QUANTILES, HubFormat
from dqlm.results.text import Summary, table, warning_paragraphs
from dqlm.series.placing import Rules
from dqlm.series.wording import counted, listed, percent, quoted
from dqlm.spec import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Nowcast:
    """What each recent step will come to. With strata, the frames start with `id`."""

    _triangle: Triangle
    _estimates: Estimates
    quantiles: tuple[float, ...]
    """The levels that its tables have, in order."""

    @property
    def max_delay(self) -> int:
        """The steps after which a count is taken as complete."""
        return self._triangle.max_delay

    @property
    def notes(self) -> tuple[str, ...]:
        """What was read, and how."""
        triangle = self._triangle
        late = self._triangle.too_late
        text = f"The steps are {triangle.calendar.describe()}, as known on {triangle.as_of}. "
        text += f"A count is taken as complete after {counted(self.max_delay, 'step')}."
        text += f" Reports of {late:,.10g} came later, and are not foreseen." * bool(late)
        return *triangle.reports.notes, text

    @property
    def warnings(self) -> tuple[str, ...]:
        """The rows that were left out, and any reason to doubt the nowcast."""
        reports = self._triangle.reports
        found = []
        for reason, rows, _ in reports.left_out:
            places = listed(map(reports.where, rows.tolist()), len(rows))
            found.append(f"Left out {counted(len(rows), 'row')}, as each {reason}: {places}.")
        if (span := int(np.ptp(self._estimates.origins))) < 2 * self.max_delay:
            found.append(
                f"The reports span only {counted(span + 1, 'step')}, so few counts have been seen "
                "to become complete. If delays are longer than that shows, the nowcast is too low."
            )
        return tuple(found)

    def left_out(self) -> pd.DataFrame:
        """Return each row that could not be used: `row`, `reason` and `value`."""
        reports = self._triangle.reports
        rows = [
            (reports.where(row), reason, value)
            for reason, places, values in reports.left_out
            for row, value in zip(places.tolist(), values.tolist(), strict=True)
        ]
        return pd.DataFrame(rows, columns=["row", "reason", "value"])

    def to_frame(self, *, last: int | None = None, by_id: bool = True) -> pd.DataFrame:
        """Return the nowcast of each recent step.

        Args:
            last: How many steps. Left out, `max_delay` + 1.
            by_id: With False, the strata are added up.

        Returns:
            `time`, `quantile`, `value` and `reported`, which is the count so far.
        """
        return self._frame(self.quantiles, last, by_id)

    def total(self, steps: int, *, by_id: bool = True) -> pd.DataFrame:
        """Return the nowcast of a sum, which the steps' own quantiles do not add up to.

        Args:
            steps: How many of the last steps to add up.
            by_id: With False, the strata are added up too.

        Returns:
            `time`, which is the last step, `quantile`, `value` and `reported`.
        """
        steps = checks.whole(steps, "steps", most=self._length)
        return self._frame(self.quantiles, steps, by_id, (STEPS,))

    def history(self, quantile: float = 0.5, *, by_id: bool = True) -> pd.DataFrame:
        """Return every step, as a table for `dqlm.read`, and so for a forecast or a monitor.

        Args:
            quantile: The level at which to take the recent steps' nowcasts.
            by_id: With False, the strata are added up.

        Returns:
            `time` and `value`.
        """
        frame = self._frame(checks.quantiles(quantile)[:1], self._length, by_id)
        return frame.drop(columns=["quantile", "reported"])

    def delays(self) -> pd.DataFrame:
        """Return how much of a final count is now reported after each delay, over all weekdays.

        Returns:
            `delay`, `share` and `cumulative`. A share is negative where more is withdrawn than
                added.
        """
        cumulative = shares_reported(self._estimates.odds)
        columns = {"share": np.diff(cumulative, prepend=0.0), "cumulative": cumulative}
        return self._long({"delay": np.arange(self.max_delay + 1)}, columns, True)

    def backtest(self, origins: int = 30) -> NowcastBacktest:
        """Nowcast again from the data as they stood at past origins.

        Args:
            origins: How many, of the latest whose counts are complete. It is at most 300.

        Returns:
            Those nowcasts beside the final counts, and their scores.
        """
        return replay(self._triangle, checks.whole(origins, "origins", most=300), self.quantiles)

    def to_hub(
        self, *, target: str | None = None, location: Any = None, reference_date: Any = None
    ) -> pd.DataFrame:
        """Return the hubverse's table, at `HUB_QUANTILES`. The present has horizon 0.

        Args:
            target: Left out, the name of the counts.
            location: That of a lone series. Strata are their own locations.
            reference_date: Left out, the present step.
        """
        if location is not None and self._ids:
            raise InputError("The ids are the locations, so leave out the location.")
        frame = self._frame(HUB_QUANTILES, None, True)
        steps, times = pd.factorize(frame["time"])
        frame = frame.assign(origin=times[-1], horizon=steps + 1 - len(times))
        hub = HubFormat.of(None, target, reference_date, None)
        return hub.table(frame, self._triangle.reports.name, frame.get("id", location))

    def plot(
        self,
        kind: Literal["nowcast", "delays"] = "nowcast",
        *,
        ax: "Axes | None" = None,
        id: str | None = None,
        last: int | None = None,
    ) -> "Axes":
        """Draw the nowcast.

        Args:
            kind: `"nowcast"` for the reports under its bands, or the `"delays"`.
            ax: The axes to draw on. Left out, a new figure's.
            id: One stratum. Left out, all of them.
            last: How many steps. Left out, twice `max_delay`, and at least 20.
        """
        from dqlm.plots import canvas, nowcast

        checks.one_of(kind, "kind", ("nowcast", "delays"))
        if id is not None and id not in (ids := self._ids or []):
            choices = (
                f"The ids are {listed(map(quoted, ids), len(ids))}." if ids else "Leave it out."
            )
            raise InputError(f"There is no id {quoted(id)}. {choices}")
        name = self._triangle.reports.name if id is None else id
        if kind == "delays":
            frame = self.delays()
            frame = frame if id is None else frame[frame["id"] == id]
            return nowcast.draw_delays(canvas.axes(ax), frame, name)
        last = min(max(2 * self.max_delay, 20), self._length) if last is None else last
        frame = self.to_frame(last=last, by_id=id is not None)
        frame = frame if id is None else frame[frame["id"] == id]
        return nowcast.draw_nowcast(canvas.axes(ax), frame, name)

    def summary(self) -> Summary:
        """Give the latest steps, with all strata added up."""
        levels = sorted({self.quantiles[0], 0.5, self.quantiles[-1]})
        frame = self._frame(levels, min(self.max_delay + 1, _SHOWN), False)
        wide = frame.pivot(index=["time", "reported"], columns="quantile", values="value")
        wide = wide.rename(columns=percent).rename_axis(columns=None).reset_index()
        head = f"Nowcast of {self._triangle.reports.name}, as known on {self._triangle.as_of}"
        head += f", for {counted(len(self._ids), 'id')} together" if self._ids else ""
        parts = [head, table(with_text_times(wide)), *warning_paragraphs(self.warnings)]
        return Summary("\n\n".join(parts))

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _ids(self) -> list[str] | None:
        return self._triangle.reports.ids

    @property
    def _length(self) -> int:
        return self._triangle.latest.shape[1]

    def _frame(
        self, levels: Sequence[float], last: int | None, by_id: bool, over: tuple[int, ...] = ()
    ) -> pd.DataFrame:
        steps = min(
            self.max_delay + 1 if last is None else checks.whole(last, "last"), self._length
        )
        over = over if by_id else (STRATA, *over)
        still_open = min(steps, self.max_delay)
        values = predict(self._estimates, normal_scores(levels), still_open, over)[:, ::-1]
        # Older steps stand as they were last reported, however late that was.
        reported = self._triangle.latest[:, -steps:, None]
        axes = tuple(min(axis, 1) for axis in over)
        older = reported[:, : steps - still_open]
        older, reported = (_added_up(each, axes) for each in (older, reported))
        if STEPS in over:
            values = values + np.nan_to_num(older)
        else:
            values = np.concatenate([np.repeat(older, len(levels), axis=2), values], axis=1)
        times = self._triangle.calendar.times(self._length - values.shape[1], self._length)
        columns = {"value": values, "reported": reported}
        return self._long({"time": times, "quantile": levels}, columns, by_id)

    def _long(
        self, keys: Mapping[str, Any], columns: Mapping[str, Floats], by_id: bool
    ) -> pd.DataFrame:
        if by_id and self._ids:
            return long_frame({"id": pd.Index(self._ids), **keys}, columns)
        return long_frame(keys, {name: column[0] for name, column in columns.items()})


def _added_up(values: Floats, axes: tuple[int, ...]) -> Floats:
    """NaN only where every term is."""
    is_unknown = np.isnan(values).all(axis=axes, keepdims=True)
    return np.where(is_unknown, np.nan, np.nansum(values, axis=axes, keepdims=True))


def triangle_of(result: Nowcast) -> Triangle:
    """For the rest of the package. It is a function so that `Nowcast` gains no public name."""
    return result._triangle  # noqa: SLF001 (its own class)


def nowcast(
    table: Any,
    time: Names = None,
    reported: str | None = None,
    value: str | None = None,
    id: Names = None,
    *,
    as_of: Any = None,
    max_delay: int | None = None,
    quantiles: Iterable[float] = QUANTILES,
    step: str | int | None = None,
    snapshots: bool = False,
    sheet: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    decimal: Literal[".", ","] | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> Nowcast:
    """Estimate what each recent day or week will come to, once its late reports are in.

    A row with no date or count, a report before its event, and an event long before all the others
    are left out, with a `FitWarning`. A step with no reports, where they are usually many, is taken
    as a release that was missed. Reports that are dated only by their week or month need the last
    of those to be over.

    The ids × (`max_delay` + 42) × (`max_delay` + 100) may be at most 20 million, which is about
    1,700 ids at 40 days. For weeks, 40 takes the place of 100.

    Args:
        table: A file or a data frame: a line list, or counts by both dates. Or a folder of
            snapshots of the series, each with its date in its name, such as `cases-2024-03-18.csv`.
        time: The column that dates the event, such as its onset.
        reported: The column that dates its report. Both may be left out if they are the only two of
            dates, and this one's name says that it is the report's.
        value: The column of counts that came with each report. A negative one is a correction. Left
            out, a row is one case.
        id: The column, or columns, of the strata. Small ones borrow from the others. Rows with none
            are `(blank)`. In a line list, ids are one if they differ only in case, accents, a last
            full stop or a code's leading zeros.
        as_of: The present. Later reports are ignored. Left out, it is the date of the last report,
            and a lone one after an unusual silence is refused, since it may be mistyped.
        max_delay: The steps after which a count is complete, up to 366. Left out, those after which
            it changes by under 1%, up to half the history, and to 120 days or 52 longer steps.
            Later reports count as reported, but are not foreseen.
        quantiles: The levels to give. Left out, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9 and 0.975.
        step: Add days up to `"week"`, from Monday, or to `"month"`. The one under way is left out,
            and so is the first if the events plainly begin partway through it.
        snapshots: Whether each value is the whole count as it stood on its report's date.
        sheet: As for `dqlm.read`.
        missing: As for `dqlm.read`.
        decimal: As for `dqlm.read`.
        dates: As for `dqlm.read`.
        encoding: As for `dqlm.read`.

    Returns:
        The recent steps' quantiles, their totals, and the delays.
    """
    names = {"time": time, "value": value, "id": id, "regressors": (), "missing": missing}
    formats = {"sheet": sheet, "decimal": decimal, "dates": dates, "encoding": encoding}
    options = checked_options(
        **names, **formats, step=step, gaps="missing", combine=None, snap=False
    )
    result = nowcast_with(table, reported, snapshots, options, as_of, max_delay, quantiles)
    for warning in result.warnings:
        doubt(warning)
    return result


def nowcast_with(
    source: Any, reported: str | None, snapshots: bool, options: Options, as_of: Any,
    max_delay: int | None, quantiles: Any,
) -> Nowcast:  # fmt: skip
    levels = checks.quantiles(quantiles)
    checks.one_of(snapshots, "snapshots", (True, False))
    longest = None if max_delay is None else checks.whole(max_delay, "max_delay", most=MOST_DELAY)
    reading = replace(options, rules=Rules(gaps=options.rules.gaps))
    reports = read_reports(source, reported, snapshots, reading)
    triangle = build(reports, as_of, longest, options.rules.step)
    return Nowcast(triangle, estimate(triangle.counts, triangle.period), levels)
