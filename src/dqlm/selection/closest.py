"""The one stated model that comes closest to an ensemble. It gives the paths and components."""

import math
from dataclasses import replace

import numpy as np

from dqlm.kernels.robust_filter import CORRELATED, DRIFT, LONG_RUN, SLOPE
from dqlm.selection.ensemble import Ensemble
from dqlm.selection.selecting import CandidateSelection
from dqlm.spec.automatic import Automatic
from dqlm.spec.components import Autoregressive, Seasonal, Structure, Term, Trend
from dqlm.spec.layout import Part
from dqlm.spec.model_spec import ModelSpec

_CLEAR = 0.8
"""The weight that candidates with a feature need before the stated model gets it."""
_PLAIN = 0.1
"""The weight that is enough to keep the data untransformed."""


def _signal(ensemble: Ensemble) -> np.ndarray:
    """Each state's squared mean over its variance, averaged over the members."""
    variances = np.diagonal(ensemble.C, axis1=1, axis2=2) * ensemble.running[:, LONG_RUN, None]
    return ensemble.weights @ (ensemble.m**2 / np.maximum(variances, 1e-300))


def _trend(ensemble: Ensemble) -> list[Term]:
    weights, candidates = ensemble.weights, ensemble.candidates
    terms: list[Term] = [Trend()]
    swerves = weights * (candidates.W[:, SLOPE] > 0.03**2)
    brisk = weights @ np.sqrt(candidates.W[:, SLOPE]) > 0.15  # Too brisk to carry on undamped
    if _signal(ensemble)[DRIFT] > 2.5 and not (brisk and swerves.sum() > _CLEAR):
        terms = [Trend(2)]
    elif swerves.sum() > _CLEAR:
        terms = [Trend(2, round(float(swerves @ candidates.G[:, 0] / swerves.sum()), 2))]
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


def seasons(ensemble: Ensemble) -> list[Seasonal]:
    """The seasons that the data show."""
    signal = _signal(ensemble)
    parts = [part for part in ensemble.layout.parts if isinstance(part.component, Seasonal)]
    return [term for part in parts for term in _season(part, signal)]


def choose(spec: ModelSpec, terms: list[Term], contest: CandidateSelection) -> ModelSpec:
    ensemble = contest.ensemble
    rest = [term for term in terms if not isinstance(term, Automatic)]
    stated = {term.period for term in rest if isinstance(term, Seasonal)}
    chosen = _trend(ensemble) + [term for term in seasons(ensemble) if term.period not in stated]
    weights = ensemble.scaling_weights
    transform = contest.transforms[0 if weights[0] > _PLAIN else weights.argmax()]
    components = Structure((*chosen, *rest))
    return replace(
        spec, components=components, transform=None if transform == "none" else transform
    )


def transform_weights(contest: CandidateSelection) -> dict[str, float]:
    weights = contest.ensemble.scaling_weights
    return {str(name): float(w) for name, w in zip(contest.transforms, weights, strict=False)}
