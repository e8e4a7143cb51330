"""`dqlm.channel`, and the `Channel` that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.writer import with_text_times
from dqlm.monitoring.seasons import (
    FEWEST,
    INTENSITIES,
    ZONES,
    Options,
    SeriesChannel,
    series_channel,
)
from dqlm.panel.runner import run_chunk
from dqlm.panel.status import Status, status_frame, warn_of
from dqlm.results.frames import stack
from dqlm.results.text import Summary, table
from dqlm.series import as_series
from dqlm.series.wording import listed, quoted
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """A season against the endemic channel of earlier ones. A panel's frames start with `id`."""

    _series: dict[str, SeriesChannel]
    _statuses: list[Status] | None
    """None unless it is a panel."""

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each step of the season, those to come included.

        Returns:
            `time`, `season`, `week` (or `month`), `observed`, `lower`, `median`, `threshold`,
                `zone` and `intensity`. `zone` is `success` under `lower`, `safety` up to the
                median, `alert` up to the threshold, and then `epidemic`.
        """
        return self._joined([(id, each.steps) for id, each in self._series.items()])

    def seasons(self) -> pd.DataFrame:
        """Return each season up to this one, judged by those before it as it would have been then.

        Returns:
            `season`, `onset`, `onset_week` (or `onset_month`), `peak_time`, `peak`, `intensity`,
                `epidemic_steps` and `zone`, which is that of its latest value.
        """
        return self._joined([(id, each.seasons) for id, each in self._series.items()])

    @property
    def onset(self) -> Any:
        """When this season's epidemic began, or None.

        It is the first of `sustained` steps over the threshold, so it shows a little after its
        date. Of several waves, it is the largest's.
        """
        onset = channel_of(self).seasons["onset"].iloc[-1]
        return None if pd.isna(onset) else onset

    @property
    def intensity(self) -> str:
        """This season's highest so far: `none`, `low`, `medium`, `high` or `very high`.

        The last three begin at the 40%, 90% and 97.5% points of a lognormal, fitted to the 30
        highest weeks of the earlier seasons, an equal number from each, epidemics included. They
        lie at least 2, 3 and 4 times as far from the median as the threshold does. For counts that
        distance is at least 2, and twice the Poisson's sd, so two cases of a rare disease are low.
        """
        return str(channel_of(self).seasons["intensity"].iloc[-1])

    def status(self) -> pd.DataFrame:
        """Return how each series of a panel fared: `id`, `status` and `reason`."""
        return status_frame(self._statuses or ())

    def plot(self, *, ax: "Axes | None" = None, id: str | None = None) -> "Axes":
        """Draw the season over the channel's zones.

        Args:
            ax: The axes to draw on. Left out, a new figure's.
            id: Which series of a panel.
        """
        from dqlm.plots import canvas, thresholds

        one = channel_of(self, id)
        onset = one.seasons["onset"].iloc[-1]
        return thresholds.draw_channel(canvas.axes(ax), one.steps, onset, id or one.name)

    def summary(self) -> Summary:
        """Say where the season stands, and what earlier ones came to. A panel's worst are first."""
        if self._statuses is None:
            one = channel_of(self)
            return Summary(f"{describe_season(one)}\n\n{_as_text(one.seasons[::-1])}")
        now = self.seasons().drop_duplicates("id", keep="last")
        ranks = now["zone"].map(ZONES.index), now["intensity"].map(("none", *INTENSITIES).index)
        order = np.lexsort([-rank for rank in ranks[::-1]])
        count = (now["zone"] == ZONES[-1]).sum()
        head = f"{count:,} of {len(now):,} series are in the epidemic zone."
        return Summary(f"{head}\n\n{_as_text(now.iloc[order])}")

    def __repr__(self) -> str:
        return str(self.summary())

    def _joined(self, frames: list[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
        return frames[0][1].copy() if self._statuses is None else stack(frames)


def _as_text(seasons: pd.DataFrame) -> str:
    return table(with_text_times(seasons).astype(object).where(seasons.notna(), ""))


def channel_of(result: Channel, id: str | None = None) -> SeriesChannel:
    """For the rest of the package. It is a function so that `Channel` gains no public name."""
    series, is_panel = result._series, result._statuses is not None  # noqa: SLF001 (its own class)
    if is_panel and id not in series:
        ids = listed(map(quoted, series), len(series))
        raise InputError(f"This is a panel of {ids}. See seasons(), or give plot one of the ids.")
    if id is not None and not is_panel:
        raise InputError("id names one series of a panel. Give it for a panel, and only then.")
    return next(iter(series.values())) if id is None else series[id]


def describe_season(one: SeriesChannel) -> str:
    texts = with_text_times(one.seasons).iloc[-1]
    latest = with_text_times(one.steps.dropna(subset="observed")).iloc[-1]
    text = f"In {one.unit} {latest[one.unit]} ({latest['time']}), the {texts['season']} season is "
    text += f"in the {latest['zone']} zone. "
    if pd.isna(texts["onset"]):
        return f"{text}No epidemic has begun in it."
    text += f"Its epidemic began in {one.unit} {texts[f'onset_{one.unit}']} ({texts['onset']}), "
    return f"{text}and has reached {texts['intensity']} intensity."


def channel(
    y: Any,
    *,
    season: int | None = None,
    start: int | None = None,
    history: int = 7,
    quantiles: Sequence[float] = (0.25, 0.5, 0.975),
    sustained: int | None = None,
    min_count: int | None = None,
    exclude: Any = (),
) -> Channel:
    """Compare a season with the endemic channel: the quantiles of earlier ones, less epidemics.

    Weeks that are dated on Mondays are numbered as ISO weeks, and others as epidemiological weeks.
    The channel has no trend, so give it rates if the population has changed much.

    Args:
        y: Weekly or monthly values with dates, or a panel from `dqlm.read`.
        season: The year in which the season starts. Left out, it is the latest.
        start: The week, or month, in which seasons start. Left out, it is a quiet one: the first,
            if that is quiet. State it to keep it fixed as data arrive, and across a panel.
        history: At most so many earlier seasons make the channel. It needs two, each half known.
        quantiles: The three that part the zones: lower, median and threshold. The classical channel
            of quartiles is `(0.25, 0.5, 0.75)`.
        sustained: Steps over the threshold that make an epidemic. As many in a row under it end
            one. Left out, 2 weeks or 1 month, or any one step of high intensity.
        min_count: The least value that can be in the epidemic zone.
        exclude: Dates, and `(first, last)` pairs, to keep out of the channel, as for `Model`.

    Returns:
        The season's zones, onset and intensity, and those of earlier seasons.
    """
    if len(levels := checks.quantiles(quantiles)) != len(ZONES) - 1:
        raise InputError(f"Four zones need three quantiles, such as 0.25,0.5,0.75, not {levels}.")
    stated = {"season": season, "start": start, "sustained": sustained, "min_count": min_count}
    options = Options(
        **{name: None if x is None else checks.whole(x, name) for name, x in stated.items()},
        history=checks.whole(history, "history", least=FEWEST),
        quantiles=levels,
        exclude=ModelSpec(exclude=exclude),
    )
    if not (isinstance(y, Table) and y.is_panel):
        series = as_series(y)
        return Channel({series.name: series_channel(series, options)}, None)
    chunk = run_chunk(lambda _, each: (series_channel(each, options), ()), dict, [*y.attempts()])
    warn_of(chunk.statuses)
    return Channel(chunk.value or {}, chunk.statuses)
