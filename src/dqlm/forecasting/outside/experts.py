"""Users' own experts and pretrained ones, mixed with the built-in forecast as `combine` mixes.

The prior knows nothing of them, and they may be slow. So they start level with the built-in experts
as a whole, and are scored at a few past origins, a horizon apart.
"""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.forecasting.batch import Batch
from dqlm.forecasting.distribution import TABLED
from dqlm.forecasting.experts.protocol import LEVELS
from dqlm.forecasting.outside import pretrained
from dqlm.forecasting.outside.mixture import Mixed, Weigher
from dqlm.forecasting.outside.recalibration import Stated
from dqlm.forecasting.plausibility import doubt
from dqlm.forecasting.tuning import Tuning, entering
from dqlm.forecasting.wrappers.closures import closed_steps
from dqlm.spec.automatic import OutsideExpert, outside_experts

_PAST_ORIGINS = 4
ASKED = LEVELS[1:-1]
"""The levels that an expert gives. Beyond them, the built-in tails go on from the mix."""
_INNER = np.abs(ASKED[:, None] - TABLED).argmin(axis=1)

BuiltIn: TypeAlias = Callable[[Ints, Ints], Floats]
"""From origins and targets to the built-in quantiles at `TABLED`, (series, targets, levels)."""


def name_of(expert: OutsideExpert) -> str:
    if isinstance(expert, str):
        return os.path.basename(expert)
    function = getattr(expert, "func", expert)  # That of a partial
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


class Outside:
    """They stand inside the same wrappers as the built-in experts, but see the user's units. So
    the effects of the model's other terms are taken out of their history, and put back."""

    def __init__(self, batch: Batch, tuning: Tuning, effects: Floats) -> None:
        self._experts = outside_experts(batch.terms)
        self.names = [*map(name_of, self._experts)]
        self._scale = tuning.scale
        self._effects = effects if len(batch.terms) > 1 or batch.indicators else None
        self._closed = closed_steps(tuning.shape.closed, batch.window)
        self._observed = entering(batch, tuning.shape)
        steps = np.arange(batch.y.shape[1])
        history = self._with_effects(self._observed, steps, -1)
        self._history = np.where(self._closed[steps], 0.0, history)
        self._firsts = np.isnan(self._observed).argmin(axis=1)
        self._tables: dict[tuple[int, int], Floats] = {}

    def _with_effects(self, values: Floats, steps: Ints, sign: int) -> Floats:
        if self._effects is None:
            return values
        return self._scale.inverse(self._scale.forward(values) + sign * self._effects[:, steps])

    def join(
        self, table: Floats, weights: Floats, origins: Ints, targets: Ints, built_in: BuiltIn
    ) -> tuple[Floats, Floats]:
        """The built-in quantiles and weights, (series, targets, …), with these experts' added."""
        table, shares = table.copy(), np.zeros((*table.shape[:2], 1 + len(self.names)))
        shares[..., 0] = 1
        for origin in np.unique(origins).tolist():
            (steps,) = ((origins == origin) & (targets > origin) & ~self._closed[targets]).nonzero()
            if not len(steps):
                continue
            ahead = targets[steps] - origin - 1
            own = np.full((len(table), ahead.max() + 1, len(TABLED)), np.nan)
            own[:, ahead] = table[:, steps]
            for n, mixed in enumerate(self._mixed(own[..., _INNER], origin, built_in)):
                table[n, steps] = _with_tails(mixed.table[0], own[n])[ahead]
                shares[n, steps] = mixed.weights[:, 0, ahead].T
        return table, np.dstack([shares[..., :1] * weights, shares[..., 1:]])

    def _mixed(self, own: Floats, origin: int, built_in: BuiltIn) -> list[Mixed]:
        """Each series', whose past does not count for the others."""
        horizon = own.shape[1]
        now = np.concatenate([own[None], self._ask(own, origin, is_past=False)])
        # An expert is not judged on less than half of a series' history.
        halves = (self._firsts + origin) / 2
        starts = [origin - horizon * k for k in range(_PAST_ORIGINS, 0, -1)]
        starts = [start for start in starts if start >= halves.min()]
        past = [self._past(start, horizon, built_in) for start in starts]

        every = []
        for n in range(len(own)):
            weigher = Weigher((len(now), len(past), 1, horizon), ASKED)
            for k, start in enumerate(starts):
                if start < halves[n]:
                    continue
                tables = past[k][:, n, None]
                mixed = weigher.mix(tables, slice(0), True).table
                observed = self._observed[n, None, start + 1 : start + 1 + horizon]
                weigher.score(k, tables, mixed, Stated.of(mixed, ASKED).width, observed)
            every.append(weigher.mix(now[:, n, None], slice(None), True))
        return every

    def _past(self, origin: int, horizon: int, built_in: BuiltIn) -> Floats:
        """(1 + experts, series, horizon, levels). A backtest asks for each of them again."""
        if (origin, horizon) not in self._tables:
            targets = origin + 1 + np.arange(horizon)
            own = built_in(np.full(horizon, origin), targets)[..., _INNER]
            theirs = self._ask(own, origin, is_past=True)
            self._tables[origin, horizon] = np.concatenate([own[None], theirs])
        return self._tables[origin, horizon]

    def _ask(self, own: Floats, origin: int, is_past: bool) -> Floats:
        """(experts, series, horizon, levels), NaN where an expert has no forecast."""
        horizon = own.shape[1]
        found = np.full((len(self._experts), *own.shape), np.nan)
        for k, n in np.ndindex(found.shape[:2]):
            history = self._history[n, self._firsts[n] : origin + 1].copy()
            if not len(history):
                continue
            try:
                found[k, n] = _table(self._experts[k], history, own[n])
            except InputError:
                if not is_past:  # An earlier history may be too short for it.
                    raise
            if not is_past and np.isnan(found[k, n]).all():
                doubt(
                    f"The expert {self.names[k]!r} gave no finite forecast, so it was left out. "
                    "Its history has NaN where values are missing."
                )
        targets = origin + 1 + np.arange(horizon)
        for k, level in np.ndindex(len(found), len(ASKED)):
            found[k, ..., level] = self._with_effects(found[k, ..., level], targets, 1)
        return found


def _table(expert: OutsideExpert, history: Floats, own: Floats) -> Floats:
    """One expert's answer, checked. A point forecast takes the spread of the built-in one."""
    horizon, name = len(own), name_of(expert)
    if isinstance(expert, str):
        return np.sort(pretrained.forecast(expert, history, horizon, ASKED))
    try:
        answer: Any = expert(history, horizon, ASKED.copy())
        table = np.array(answer, dtype=np.float64)
    except Exception as error:
        raise InputError(f"The expert {name!r} failed: {error!r}.") from error
    if table.shape == (horizon,):
        table = own + (table - own[:, len(ASKED) // 2])[:, None]
    if table.shape != own.shape:
        raise InputError(
            f"The expert {name!r} returned an array of shape {table.shape}. It must be "
            f"{own.shape}: a row for each step, and a column for each quantile that it is given."
        )
    return np.where(np.isfinite(table).all(axis=1, keepdims=True), np.sort(table), np.nan)


def _with_tails(mixed: Floats, own: Floats) -> Floats:
    """From `ASKED` to `TABLED`."""
    nearest = np.abs(TABLED[:, None] - ASKED).argmin(axis=1)
    return np.sort(mixed[:, nearest] + own - own[:, _INNER[nearest]])
