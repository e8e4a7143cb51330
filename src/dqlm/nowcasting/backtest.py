"""Past nowcasts, each from the reports known at its origin, beside what the counts came to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.forecasting.distribution import normal_scores
from dqlm.nowcasting.errors import predict
from dqlm.nowcasting.model import estimate
from dqlm.nowcasting.triangle import Triangle
from dqlm.results.frames import long_frame
from dqlm.results.text import Summary, table
from dqlm.scores import pinball
from dqlm.series.wording import counted, percent
from dqlm.spec import checks

_FEWEST_RELEASES = 3
"""Before an origin."""


@dataclass(frozen=True, eq=False, repr=False)
class NowcastBacktest:
    """Past nowcasts beside what the counts came to, from `Nowcast.backtest`."""

    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return every past nowcast. With strata, `id` is first.

        Returns:
            `origin`, `time`, `age`, `quantile`, `value`, `reported`, which is the count at the
                origin, and `observed`, which is the count after `max_delay`.
        """
        return self._frame.copy()

    def scores(self, by: str | None = None) -> pd.DataFrame:
        """Return the scores in all, or `by` `"age"`, `"id"` or `"origin"`.

        | Column | Meaning |
        |---|---|
        | `count` | How many nowcasts were scored |
        | `loss` | Twice the mean pinball loss, which for a point is its absolute error |
        | `report_loss` | That of taking the reports as they stood |
        | `ratio` | The first over the second |
        | `coverage` | The share of outcomes between the outermost quantiles |
        """
        frame = self._frame
        checks.one_of(by, "by", (None, *(key for key in ("age", "id", "origin") if key in frame)))
        levels = np.unique(frame["quantile"])
        values = frame["value"].to_numpy().reshape(-1, len(levels))
        rows = frame[:: len(levels)]
        observed = rows["observed"].to_numpy()
        rows = rows.assign(
            loss=2 * pinball(observed[:, None], values, levels).mean(axis=1),
            report_loss=np.abs(observed - rows["reported"].fillna(0)),
            coverage=(values[:, 0] <= observed) & (observed <= values[:, -1]),
        )
        groups = rows.groupby(by or np.zeros(len(rows)))[["loss", "report_loss", "coverage"]]
        scores = groups.mean()
        scores.insert(0, "count", groups.size())
        scores.insert(3, "ratio", scores["loss"] / scores["report_loss"])
        return scores.reset_index(drop=by is None)

    def summary(self) -> Summary:
        """Give the scores by the age of the report."""
        low, high = (percent(level) for level in self._frame["quantile"].agg(["min", "max"]))
        head = f"Nowcasts from {counted(self._frame['origin'].nunique(), 'origin')}, by the age of "
        head += f"the report. Coverage is of the range from {low} to {high}."
        return Summary(f"{head}\n\n{table(self.scores('age'))}")

    def __repr__(self) -> str:
        return str(self.summary())


def replay(triangle: Triangle, count: int, levels: tuple[float, ...]) -> NowcastBacktest:
    longest = triangle.max_delay
    steps = triangle.counts.shape[1]
    every = estimate(triangle.counts, triangle.period, count + longest)
    chosen = np.flatnonzero(every.origins < steps - longest)[_FEWEST_RELEASES:][-count:]
    if not len(chosen):
        raise InputError(
            f"No earlier nowcast can be scored yet: its counts take {counted(longest, 'step')} to "
            "become complete. Give a longer history, or a shorter max_delay."
        )
    scores = normal_scores(levels)
    values = np.stack([predict(every.until(n + 1), scores, longest) for n in chosen], axis=1)
    times = every.origins[chosen, None] - np.arange(longest)
    observed = np.where(times >= 0, triangle.counts[:, times.clip(0), -1], np.nan)
    ids = triangle.reports.ids
    keys = {
        "id": pd.Index(ids or [""]),
        "origin": every.origins[chosen],
        "age": np.arange(longest)[::-1],
        "quantile": levels,
    }
    reported = every.unit * every.moments.reported[:, chosen, :, None]
    columns = {"value": values, "reported": reported, "observed": observed[..., None]}
    frame = long_frame(keys, {name: x[:, :, ::-1] for name, x in columns.items()})
    frame = frame.dropna(subset="observed", ignore_index=True)
    dates = triangle.calendar.times(triangle.latest.shape[1] - steps, triangle.latest.shape[1])
    frame.insert(2, "time", dates.take((frame["origin"] - frame["age"]).to_numpy()))
    frame["origin"] = dates.take(frame["origin"].to_numpy())
    return NowcastBacktest(frame if ids else frame.drop(columns="id"))
