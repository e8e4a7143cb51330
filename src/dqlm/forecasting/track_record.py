"""How the experts fared on past forecasts that are like the ones in hand.

A forecast h steps ahead is judged by earlier ones as far ahead, each made before its value was
seen: from recent origins, from ever sparser old ones, and for targets at the same phase.
"""

from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.ensemble import Ensemble
from dqlm.forecasting.experts.protocol import LEVELS, TAILS
from dqlm.forecasting.seasons import Season
from dqlm.forecasting.spread import Predictors
from dqlm.kernels import losses as kernel

MEDIUM, LONG, FIRST_PHASE, SECOND_PHASE, LATEST, SHORT, ONE_STEP = range(7)
"""The memories: ways to weigh the past forecasts."""
ORIGINS, PHASES, _ONE_STEPS = 384, 48, 6
"""The rows of a record: so many past origins, so many for each of two seasons, and the latest
one-step forecasts, which are the first to show a change."""


def _memories() -> Floats:
    weights = np.zeros((ORIGINS + 2 * PHASES + _ONE_STEPS, ONE_STEP + 1))
    for memory, half_life in (MEDIUM, 24), (LONG, 200), (LATEST, 1), (SHORT, 5):
        weights[:ORIGINS, memory] = 0.5 ** (np.arange(ORIGINS) / half_life)
    for memory, first in (FIRST_PHASE, ORIGINS), (SECOND_PHASE, ORIGINS + PHASES):
        weights[first : first + PHASES, memory] = 0.5 ** (np.arange(PHASES) / 20)
    weights[-_ONE_STEPS:, ONE_STEP] = 0.5 ** (np.arange(_ONE_STEPS) / 1.5)
    return weights * (weights > 0.02)


MEMORIES = _memories()
_SHARED_ORIGINS = 1_500


class TrackRecord(NamedTuple):
    scores: kernel.Scores
    rows: Ints
    """The rows of `MEMORIES` that any of the forecasts has. Only those are kept."""
    predictors: Floats
    """(series, forecasts, rows, predictors): of the size of each past error."""
    tail_losses: Floats
    """(series, forecasts, rows, histograms × `TAILS`)."""
    horizons: Ints
    """(forecasts,): that of the past forecasts. The history may be too short for the true one."""


def judging_seasons(ensemble: Ensemble) -> tuple[Season, ...]:
    """The first and the last, which is one that was found in the data, if any was."""
    return ensemble.working.seasons[:1] + ensemble.working.seasons[1:][-1:]


def _same_phase(season: Season, origins: Ints, targets: Ints) -> Ints:
    """(forecasts, `PHASES`): past steps at the target's phase, and beside it in a long cycle."""
    beside = np.array([0, -1, 1, -2, 2][: 1 + 2 * (season.length > 13) + 2 * (season.length > 40)])
    back, side = np.divmod(np.arange(PHASES), len(beside))
    steps = season.latest(origins[:, None], targets[:, None], back)
    near = steps + beside[side] * (1 + season.length // 120)
    return np.where((steps >= 0) & (near <= origins[:, None]), near, -1)


def tail_losses(errors: Floats) -> Floats:
    """The pinball losses of errors from the quantiles at `TAILS`, along the last axis."""
    return np.asarray(errors * (LEVELS[TAILS] - (errors < 0)))


def track_record(
    ensemble: Ensemble, predictors: Predictors, origins: Ints, targets: Ints
) -> TrackRecord:
    z = ensemble.working.z
    seasons = judging_seasons(ensemble)
    horizons = np.minimum(targets - origins, np.maximum((origins + 1) // 2, 1))
    # Forecasts from neighbouring origins overlap, so they are further apart the further they look.
    row = np.arange(ORIGINS)
    ages = (
        row * np.minimum(7 + horizons, np.maximum(origins // 32, 64))[:, None] // 8
        + row**3 // 8_000
    )
    past = np.full((len(origins), len(MEMORIES)), -1)
    past[:, :ORIGINS] = origins[:, None] - ages
    for n, season in enumerate(seasons):
        past[:, ORIGINS + n * PHASES :][:, :PHASES] = _same_phase(season, origins, targets)
    past -= horizons[:, None]
    past[:, -_ONE_STEPS:] = origins[:, None] - 1 - np.arange(_ONE_STEPS)
    rows = np.flatnonzero((past >= 0).any(axis=0))
    past = np.maximum(past[:, rows], -1)

    # Each distinct pair of an origin and a horizon is forecast once.
    distinct, place = np.unique(np.append(1, horizons), return_inverse=True)
    keys = np.where(rows >= len(MEMORIES) - _ONE_STEPS, 0, place[1:, None]) * z.shape[1] + past
    is_wanted = np.zeros(len(distinct) * z.shape[1], dtype=bool)
    is_wanted[keys[past >= 0]] = is_wanted[0] = True
    (wanted,) = is_wanted.nonzero()
    pairs = np.empty(len(is_wanted), np.int64)
    pairs[wanted] = np.arange(len(wanted))
    place, then = np.divmod(wanted, z.shape[1])
    due = then + distinct[place]
    forecasts, observed = ensemble.predict(then, due), ensemble.outcomes(then, due)
    x = predictors.at(then, due, forecasts)
    tails = tail_losses(observed[..., None, None] - ensemble.quantiles(then, due, only_tails=True))
    tails = np.nan_to_num(tails, copy=False).reshape(*observed.shape, -1)

    shape = (len(z), len(origins))
    experts = len(ensemble.labels)
    memories = MEMORIES.shape[1]
    sizes = (memories, experts), (experts,), (memories,), rows.shape, rows.shape
    scores = kernel.Scores(*(np.zeros(shape + size) for size in sizes))
    picked = np.where(past >= 0, pairs[keys], -1)
    work = (np.empty(len(wanted)), np.empty(experts))
    kernel.score(forecasts, observed, picked, MEMORIES[rows], scores, *work)
    return TrackRecord(scores, rows, x.take(picked, 1), tails.take(picked, 1), horizons)


def past_errors(ensemble: Ensemble, horizons: Ints, weights: Floats) -> Floats:
    """(series, origins, horizons): the errors from each of the latest tuned origins, of the average
    with these weights, (series, horizons, experts). They are NaN where a value is unknown."""
    z = ensemble.working.z[:, : ensemble.working.tuned]
    origins = np.arange(z.shape[1])[-_SHARED_ORIGINS:]
    errors = np.full((len(z), len(origins), len(horizons)), np.nan)
    for n, horizon in enumerate(horizons.tolist()):
        if len(then := origins[:-horizon]):
            forecasts = ensemble.predict(then, then + horizon) * weights[:, None, n]
            errors[:, : len(then), n] = z[:, then + horizon] - forecasts.sum(axis=2)
    return errors
