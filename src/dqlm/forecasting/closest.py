"""The one stated model that comes closest to the automatic one. It gives the fitted paths."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.automatic import AutomaticModel, batch_of
from dqlm.forecasting.experts.filters import DECAY, LONGEST_PERIOD, Filters
from dqlm.forecasting.experts.protocol import Working
from dqlm.forecasting.pipeline import Pipeline
from dqlm.forecasting.seasons import Season, plain_seasons
from dqlm.forecasting.tuning import tune
from dqlm.kernels.experts import DRIFT, HARMONICS, LONG_NOISE, SHORT_NOISE, SIZE, SLOPE, WEIGHT
from dqlm.series.clock import Clock
from dqlm.series.profiles import LEAST_CYCLES, estimate_profile
from dqlm.spec.automatic import Automatic
from dqlm.spec.components import Autoregressive, Seasonal, Trend
from dqlm.spec.model_spec import ModelSpec, has_numbers
from dqlm.spec.profile import Profile
from dqlm.spec.terms import Structure, Term
from dqlm.spec.transforms import BoxCox

_CLEAR = 0.8
"""The weight that filters with a feature need before the stated model gets it."""
_PLAIN = 0.1
"""The weight that is enough to keep the data untransformed, or else to take their log."""
_VISIBLE = 0.3
"""The sd of a profile that is worth drawing, over the mean one-step error."""
_SMOOTH = 4
"""The most harmonics of a long season."""


@dataclass(frozen=True)
class Choice:
    """What was open to an automatic model, beyond what its stated form shows."""

    periods: tuple[float, ...]
    transform: str | BoxCox | None
    """The likeliest. The stated form leans to none."""


def _posterior(filters: Filters, count: int) -> tuple[Floats, Floats]:
    """The filters' weights, and each state's squared mean over its variance, averaged by them."""
    weights = filters.work[WEIGHT] / filters.work[WEIGHT].sum()
    design = filters.design
    variances = design.variances[min(count, len(design.variances)) - 1]
    variances = variances * (1.25 * filters.work[SIZE]) ** 2
    return weights, (filters.m**2 / np.maximum(variances, 1e-300)) @ weights


def _trend(filters: Filters, weights: Floats, signal: Floats) -> list[Term]:
    W = filters.design.W
    is_sloping = weights @ (W[SLOPE] > 0.05**2) > _CLEAR
    is_fast = weights @ np.sqrt(W[SLOPE]) > 0.2  # Too fast to carry on undamped
    terms: list[Term] = [Trend(2, float(DECAY[SLOPE]))] if is_sloping else [Trend()]
    if signal[DRIFT] > 2.5 and not (is_fast and is_sloping):
        terms = [Trend(2)]
    correlated = (W[[SHORT_NOISE, LONG_NOISE]] > 0) @ weights
    if correlated.sum() > _CLEAR:
        terms.append(Autoregressive(round(correlated @ DECAY[SHORT_NOISE:] / correlated.sum(), 2)))
    return terms


def _harmonics_of_filters(signal: Floats) -> int:
    """Up to the harmonic after which the rest add nothing, if any adds enough."""
    gain = np.cumsum(signal[HARMONICS:] - 1.5)[1::2]
    return int(gain.argmax()) + 1 if len(gain) and gain.max() > 1 + math.log(2 * len(gain)) else 0


def _harmonics_of_profile(profile: Floats) -> int:
    power = np.cumsum(np.abs(np.fft.rfft(profile))[1:] ** 2)
    count = int(np.searchsorted(power, 0.95 * power[-1])) + 1
    return count if len(profile) <= LONGEST_PERIOD else min(count, _SMOOTH)


def _profile(season: Season, z: Floats) -> Floats:
    return estimate_profile(season.on_slots(z), season.length, int(season.slots[0])).table


def _transforms(
    spec: ModelSpec, model: AutomaticModel, evidence: Floats
) -> list[str | BoxCox | None]:
    """The one to state, and the likeliest."""
    lowest = np.fmin.reduce(model.values)
    if spec.transform is not None or has_numbers(spec) or lowest < 0:
        return [spec.transform] * 2
    last = "log" if lowest > 0 else "log1p" if model.support.is_discrete else BoxCox(0.25)
    names = [None, "sqrt", BoxCox(0.25), last]
    weights = np.exp(evidence) / np.exp(evidence).sum()
    # The noise of counts grows with them.
    likeliest = max(int(weights.argmax()), int(model.support.counts))
    plain = next((n for n in (0, len(names) - 1) if weights[n] > _PLAIN), weights.argmax())
    return [names[plain], names[likeliest]]


def closest_model(
    spec: ModelSpec, terms: list[Term], model: AutomaticModel
) -> tuple[ModelSpec, Choice]:
    batch = batch_of([model])
    tuning = model.tuning
    if tuning.shape.is_total:  # The paths are those of the total itself.
        tuning = tune(batch, tuning.shape._replace(is_total=False, closed=()))
    pipeline = Pipeline(batch, tuning, model.tuned)
    working = pipeline.working
    clock = Clock.of(batch.window.calendar)
    rest = [term for term in terms if not isinstance(term, Automatic)]
    stated = {round(term.period) for term in rest if isinstance(term, Seasonal | Profile)}

    # The filters draw one short season. Profiles show any other, or one too sharp for them.
    z = working.z[0]
    least = _VISIBLE * np.abs(np.nan_to_num(Filters(working).errors)).mean()
    steps = np.arange(pipeline.first, model.tuned)
    effects = pipeline.effects_by_part(0, steps)
    seasons = dict[float, Term]()
    filtered = working.seasons[:1] if clock is None or clock.per_day == 1 else ()
    for season in plain_seasons(working.seasons):
        known = effects.pop(f"seasonal_{season.period:g}", 0.0)
        profile = _profile(season, z + known)
        z = z if season in filtered else z + known - profile[season.slots[: len(z)] % season.length]
        is_on_clock = clock is not None and clock.per_day > 1 and season.period in clock.periods
        if profile.std() > least and is_on_clock and len(z) >= LEAST_CYCLES * season.length:
            seasons[season.period] = Profile(season.length)
        elif profile.std() > least and season.period >= 2:
            most = int(season.period // 2)
            seasons[season.period] = Seasonal(
                season.period, min(_harmonics_of_profile(profile), most)
            )
        elif np.std(known) > least:
            seasons[season.period] = Seasonal(season.period, 2)
    if clock is not None and np.std(effects.get(f"seasonal_{clock.per_year:g}", 0.0)) > least:
        seasons[clock.per_year] = Seasonal(clock.per_year, 2)
    filters = Filters(Working(z[None], filtered, working.tuned))
    weights, signal = _posterior(filters, int((z == z).sum()))
    for season in filtered if filters.period else ():
        own = _harmonics_of_filters(signal)
        drawn = seasons.pop(season.period, None)
        if own:
            count = max(own, getattr(drawn, "harmonics", 0))
            seasons[season.period] = Seasonal(season.period, min(count, int(season.period // 2)))

    found = [term for period, term in sorted(seasons.items()) if round(period) not in stated]
    components = Structure((*_trend(filters, weights, signal), *found, *rest))
    transform, likeliest = _transforms(spec, model, tuning.powers[0])
    chosen = replace(spec, components=components, transform=transform, past_regressors=())
    return chosen, Choice(tuning.shape.periods, likeliest)
