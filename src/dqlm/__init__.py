"""Dynamic quantile linear models: quantiles that move with trend, season and covariates."""

from dqlm import datasets, distributions, scores
from dqlm.errors import FitWarning, InputError
from dqlm.files import read
from dqlm.model import Model
from dqlm.results.comparison import Comparison, compare
from dqlm.results.fit import Fit
from dqlm.results.projection import Projection
from dqlm.spec.components import Autoregressive, Custom, Regression, Seasonal, Transfer, Trend
from dqlm.spec.interventions import Pulse, Shock, Step
from dqlm.spec.priors import (
    Discount,
    DiscountedScale,
    HalfCauchy,
    InverseGamma,
    InverseWishart,
    Normal,
)
from dqlm.spec.transforms import BoxCox

__version__ = "0.1.0"

__all__ = [
    "Autoregressive",
    "BoxCox",
    "Comparison",
    "Custom",
    "Discount",
    "DiscountedScale",
    "Fit",
    "FitWarning",
    "HalfCauchy",
    "InputError",
    "InverseGamma",
    "InverseWishart",
    "Model",
    "Normal",
    "Projection",
    "Pulse",
    "Regression",
    "Seasonal",
    "Shock",
    "Step",
    "Transfer",
    "Trend",
    "compare",
    "datasets",
    "distributions",
    "read",
    "scores",
]
