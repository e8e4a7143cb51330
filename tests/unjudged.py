"""A fit without the checks of its paths."""

import dqlm
from dqlm.model import fit_series, make_engine
from dqlm.series import as_series


def unjudged_fit(model, y):
    """For results that come from the values alone: a quick fit, whose paths are never checked."""
    return dqlm.Fit(fit_series(model, as_series(y, None), make_engine("filter")))
