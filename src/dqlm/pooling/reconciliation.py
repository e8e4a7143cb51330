"""Reconcile the sum of some series' forecasts with the forecast of their sum.

A sum is far less noisy than its series, so its own history shows turns that none of them can. They
know their own regressors. So the two are averaged, as experts are:

    Q(τ) = w Q_own(τ) + (1 − w) Q_summed(τ)        w ∝ prior · spread^−η
"""

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.distribution import even_scores, in_order_of
from dqlm.results.prediction import Prediction
from dqlm.spec.automatic import Automatic
from dqlm.spec.components import Regression, Seasonal
from dqlm.spec.holidays import Holidays
from dqlm.spec.interventions import Intervention, Shock
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.terms import Structure, Term

_ODDS = 8.0
"""The prior's, on the own forecast. Its spread comes from its own past errors, while the summed
one's lacks the mistakes that all the series make together."""
_SHARPNESS = 4


def model_of_sums(spec: ModelSpec, has_regressors: bool) -> ModelSpec | None:
    """The automatic one, with the series' dates. None if they have an effect of a stated size,
    which says nothing of its size in a sum."""
    stated = list(spec.components or ())
    if any(isinstance(term, Intervention) and term.effect is not None for term in stated):
        return None
    terms: list[Term] = [term for term in stated if isinstance(term, Automatic)] or [Automatic()]
    terms += [term for term in stated if isinstance(term, Holidays | Seasonal)]
    terms += [type(term)(term.at) for term in stated if isinstance(term, Intervention | Shock)]
    terms += [Regression()] * has_regressors
    return ModelSpec(Structure(tuple(terms)))


def reconciled(paths: Floats, own: Prediction, more: Floats | float = 0.0) -> Floats:
    """The summed paths, (count, steps), each at its rank among the combined quantiles. They are
    the last steps of the sum's own forecast, which lacks so much `more`."""
    count, steps = paths.shape
    summed = np.sort(paths, axis=0).T
    values = own.support.restrict(own.distribution.quantiles(even_scores(count)))[-steps:]
    spreads = [
        np.abs(each - each[:, [count // 2]]).mean(axis=1).cumsum() + 1e-100
        for each in (values, summed)
    ]
    w = _ODDS / (_ODDS + (spreads[0] / spreads[1]).clip(0, 1e9)[:, None] ** _SHARPNESS)
    return in_order_of(paths, w * values + (1 - w) * summed) + w.T * more
