"""The one stated model that comes closest to an ensemble. It gives the paths and components."""

import math
from dataclasses import replace

import numpy as np

from dqlm.kernels.robust_filter import CORRELATED, DRIFT, LONG_RUN, SLOPE
from dqlm.selection.ensemble import Ensemble
from dqlm.selection.selecting import CandidateSelection
from dqlm.spec.automatic import Automatic
from dqlm.spec.components import Autoregressive, Seasonal, Structure, Term, Trend
from dqlm.spec.interventions import Peak
from dqlm.spec.layout import Part
from dqlm.spec.model_spec import ModelSpec

_CLEAR = 0.8
"""The weight that candidates with a feature need before the stated model gets it."""
_PLAIN = 0.1
"""The weight that is enough to keep the data untransformed."""
_SHARP = 60
"""A longer period has too many harmonics to fit them all."""


def _signal(ensemble: Ensemble) -> np.ndarray:
    """Each state's squared mean over its variance, averaged over the members."""
    variances = np.diagonal(ensemble.C, axis1=1, axis2=2) * ensemble.running[:, LONG_RUN, None]
    return ensemble.weights @ (ensemble.m**2 / np.maximum(variances, 1e-300))


def _trend(ensemble: Ensemble) -> list[Term]:
    weights, candidates = ensemble.weights, ensemble.candidates
    terms: list[Term] = [Trend()]
    sloping = weights * (candidates.W[:, SLOPE] > 0.03**2)
    fast = weights @ np.sqrt(candidates.W[:, SLOPE]) > 0.15  # Too fast to carry on undamped
    if _signal(ensemble)[DRIFT] > 2.5 and not (fast and sloping.sum() > _CLEAR):
        terms = [Trend(2)]
    elif sloping.sum() > _CLEAR:
        terms = [Trend(2, round(float(sloping @ candidates.G[:, 0] / sloping.sum()), 2))]
    correlated = weights * (candidates.W[:, CORRELATED] > 0)
    if correlated.sum() > _CLEAR:
        coefficient = correlated @ candidates.G[:, 2] / correlated.sum()
        terms.append(Autoregressive(round(float(coefficient), 2)))
    return terms


def _season(part: Part, signal: np.ndarray) -> list[Seasonal]:
    """The season up to the harmonic after which the rest add nothing, if any adds enough."""
    assert isinstance(part.component, Seasonal)
    size = part.block.size
    gain = np.cumsum(signal[part.states] - 1.5)[np.minimum(np.arange(1, size + 1, 2), size - 1)]
    if gain.max() < 1 + math.log(size):
        return []
    return [Seasonal(part.component.period, int(gain.argmax()) + 1)]


def closest_model(
    spec: ModelSpec,
    terms: list[Term],
    selection: CandidateSelection,
    ensemble: Ensemble,
    taken_out: list[Term],
) -> ModelSpec:
    """`ensemble` has run over the series, less the seasons `taken_out`."""
    rest, signal = [term for term in terms if not isinstance(term, Automatic)], _signal(ensemble)
    stated = {term.period for term in rest if isinstance(term, Seasonal)}
    parts = [part for part in selection.layout.parts if isinstance(part.component, Seasonal)]
    found = {term.period: term for part in parts for term in _season(part, signal)}
    for peak in (part.component for part in selection.layout.parts):
        if isinstance(peak, Peak) and peak.period < _SHARP:  # It takes every harmonic to draw one.
            period = next((p for p in (*stated, *found) if int(p) == peak.period), peak.period)
            found[period] = Seasonal(period, int(period // 2))
    seasons = [term for period, term in found.items() if period not in stated]
    chosen, weights = _trend(ensemble) + taken_out + seasons, selection.weights
    transform = selection.transforms[0 if weights[0] > _PLAIN else weights.argmax()]
    components = Structure((*chosen, *rest))
    return replace(
        spec, components=components, transform=None if transform == "none" else transform
    )
