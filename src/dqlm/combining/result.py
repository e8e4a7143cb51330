"""Combined forecasts, the weights behind them, and how every model scored."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.combining.replay import COMBINATION, Replay
from dqlm.errors import InputError
from dqlm.results.frames import long_frame
from dqlm.results.hub import HubFormat
from dqlm.results.text import Summary, table
from dqlm.series.wording import listed, percent, quoted
from dqlm.spec import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

By = Literal["horizon", "id"] | None


@dataclass(frozen=True, eq=False, repr=False)
class Combination:
    """The result of `combine`. Tables have an `id` if the forecasts had one."""

    _replay: Replay
    _has_number_ids: bool
    warnings: tuple[str, ...]
    """What was wrong with the input, and what was done about it."""

    @property
    def models(self) -> tuple[str, ...]:
        """The names of those that were combined, in alphabetical order."""
        return tuple(self._replay.models)

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels of the combined forecasts, in order."""
        return self._replay.quantiles

    @property
    def origins(self) -> pd.Index:
        """The origins, in order, as the forecasts dated them."""
        calendar = self._replay.state.calendar
        return calendar.style.index(self._replay.ticks, utc=calendar.grid.utc)

    def to_frame(self, *, latest: bool = False) -> pd.DataFrame:
        """Return the combined forecasts, from every origin or only the `latest`.

        Returns:
            `id`, `origin`, `time`, `horizon`, `quantile` and `value`.
        """
        replay = self._replay
        count = len(self.quantiles)
        is_made = replay.tables[..., 0] == replay.tables[..., 0]
        is_made[:-1] &= not latest
        series, origin, step = is_made.swapaxes(0, 1).nonzero()
        columns = {
            "id": self._ids.take(series),
            "origin": self.origins.take(origin),
            "time": replay.times(replay.origins[origin] + replay.horizons[step]),
            "horizon": replay.horizons[step],
        }
        frame = pd.DataFrame({name: x.repeat(count) for name, x in columns.items()}).assign(
            quantile=np.tile(self.quantiles, len(step)),
            value=replay.tables[origin, series, step].ravel(),
        )
        return frame if replay.state.id_columns else frame.drop(columns="id")

    def to_hub(self, target: str | None = None, *, latest: bool = True) -> pd.DataFrame:
        """Return the hubverse's table, in which the origin is the reference date.

        Args:
            target: Left out, the one that was read.
            latest: Whether to give only the latest origin.
        """
        state = self._replay.state
        frame = self.to_frame(latest=latest)
        hub = HubFormat.of(None, target or state.target, None, None)
        found = hub.table(frame, "value", frame.get("id"))
        if "location" in state.id_columns and len(state.id_columns) > 1:
            parts = found.pop("location").str.split("/", n=len(state.id_columns) - 1, expand=True)
            for n, name in enumerate(state.id_columns):
                found.insert(4 + n, name, parts[n])
        return found

    def weights(self, by: By = None) -> pd.DataFrame:
        """Return each model's mean weight at each origin, over all or `by` horizon or id.

        Returns:
            `origin`, any `by`, `model` and `weight`.
        """
        keys, over = self._groups(by)
        totals = np.moveaxis(self._replay.weights.sum(axis=over), 0, -1)
        with np.errstate(invalid="ignore"):
            shares = totals / totals.sum(axis=-1, keepdims=True)
        keys = {"origin": self.origins, **keys, "model": self._replay.models}
        return long_frame(keys, {"weight": shares}).dropna(ignore_index=True)

    def scores(self, by: By = None) -> pd.DataFrame:
        """Return the scores of the combination and then of each model, over all or `by` one key.

        A model is scored as it was given, on the forecasts that it made.

        Returns:
            `model`, any `by`, `forecasts`, `pinball`, `wis`, `coverage` and `relative`, which is
                its loss over the combination's on those forecasts. `coverage` is the share of
                values between the outermost quantiles. A point's `wis` is its absolute error.
        """
        replay = self._replay
        keys, over = self._groups(by)

        def mean(x: Floats) -> Floats:
            with np.errstate(invalid="ignore"):
                return np.nansum(x, (1, *over)) / (x == x).sum((1, *over))

        losses = mean(replay.losses)
        reference = mean(replay.losses[:1] + 0 * replay.losses)
        columns = {
            "forecasts": (replay.losses == replay.losses).sum((1, *over)),
            "pinball": losses,
            "wis": 2 * losses,
            "coverage": mean(replay.is_inside),
            "relative": losses / np.where(reference > 0, reference, np.nan),
        }
        return long_frame({"model": [COMBINATION, *self.models], **keys}, columns)

    def plot(self, kind: str = "forecasts", *, id: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the combination.

        Args:
            kind: The `"forecasts"` of one series, the `"weights"` through time, or the `"scores"`.
            id: Whose forecasts. Left out, the largest series'.
            ax: The axes to draw on. Left out, a new figure's.
        """
        from dqlm.plots import canvas, combination

        checks.one_of(kind, "kind", ("forecasts", "weights", "scores"))
        if kind == "weights":
            return combination.draw_weights(canvas.axes(ax), self.weights())
        if kind == "scores":
            return combination.draw_relative_losses(canvas.axes(ax), self.scores())
        replay = self._replay
        frame = self.to_frame()
        name = replay.largest_id if id is None else str(id)
        if name not in replay.ids:
            raise InputError(
                f"There is no id {quoted(id)}, only {listed(map(quoted, replay.ids))}."
            )
        frame = frame[frame["id"].astype(str) == name] if "id" in frame else frame
        return combination.draw_combined(canvas.axes(ax), frame, replay.history(name), name)

    def summary(self) -> Summary:
        """Say what was combined, with each model's scores and latest weight."""
        scores = ranking(self).round({"relative": 3})
        for name in ("coverage", "weight"):
            scores[name] = scores[name].map(lambda share: f"{share:.1%}", na_action="ignore")
        notes = "Lower is better. relative is to the combination, and weight is the latest."
        if len(levels := self.quantiles) > 1:
            notes += f" coverage should be {percent(round(levels[-1] - levels[0], 10))}."
        return Summary(
            f"{self._replay.describe()}\n\n{table(scores.drop(columns='pinball'))}\n{notes}"
        )

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _ids(self) -> pd.Index:
        ids = self._replay.ids
        is_numeric = self._has_number_ids and ids.str.fullmatch(r"-?\d+").all()
        return ids.astype(np.int64) if is_numeric else ids

    def _groups(self, by: By) -> tuple[dict[str, Any], tuple[int, ...]]:
        """The labels of the axis that is kept, and the axes that are summed over."""
        checks.one_of(by, "by", (None, "horizon", "id"))
        if by == "horizon":
            return {by: self._replay.horizons}, (2,)
        return ({by: self._ids}, (3,)) if by else ({}, (2, 3))


def replay_of(result: Combination) -> Replay:
    return result._replay  # noqa: SLF001


def ranking(result: Combination) -> pd.DataFrame:
    """The scores with each model's latest weight: the combination, and then the best first."""
    scores = result.scores()
    scores["weight"] = [np.nan, *result.weights()["weight"].tail(len(result.models))]
    return pd.concat([scores[:1], scores[1:].sort_values("relative", kind="stable")])
