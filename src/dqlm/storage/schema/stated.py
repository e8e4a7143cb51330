"""The saved names of what a user states."""

from importlib import import_module
from typing import Any

from dqlm.spec import components, interventions, priors, terms
from dqlm.spec.automatic import Automatic, saved_automatic
from dqlm.spec.custom import Custom
from dqlm.spec.encoding import EncodedRegression, Encoding
from dqlm.spec.holidays import Holidays
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.profile import Profile
from dqlm.spec.transforms import BoxCox
from dqlm.storage.schema.kind import kind


def _model(**stated: Any) -> ModelSpec:
    return import_module("dqlm").Model(**stated)  # It lies a layer above, and only adds `fit`.


_OWN = "evolution evolution_df initial name"

# fmt: off
STATED = (
    kind("model", ModelSpec, "components quantiles transform evolution evolution_df scale initial "
         "likelihood joint counts bounds exposure per exclude censored past_regressors "
         "family", _model),
    kind("sum", terms.Structure, "terms"),
    kind("automatic", Automatic, "periods experts", saved_automatic),
    kind("trend", components.Trend, f"order damping {_OWN}"),
    kind("holidays", Holidays, f"calendar before after effects=_effects examples=_examples {_OWN}"),
    kind("seasonal-profile", Profile, f"period shape=_shape {_OWN}"),
    kind("seasonal", components.Seasonal, f"period harmonics form {_OWN}"),
    kind("autoregressive", components.Autoregressive, f"coefficient order {_OWN}"),
    kind("regression", components.Regression, f"columns formula static shrinkage {_OWN}"),
    kind("encoded-regression", EncodedRegression,
         f"columns formula encoding static shrinkage {_OWN}"),
    kind("encoding", Encoding, "named formula intercept learned levels"),
    kind("transfer", components.Transfer, f"column decay static {_OWN}"),
    kind("custom", Custom, f"F G {_OWN}"),
    kind("step", interventions.Step, f"at effect {_OWN}"),
    kind("pulse", interventions.Pulse, f"at effect {_OWN}"),
    kind("shock", interventions.Shock, "at variance component"),
    kind("normal", priors.Normal, "mean variance"),
    kind("discount", priors.Discount, "factor per_sweep"),
    kind("inverse-wishart", priors.InverseWishart, "df scale"),
    kind("half-cauchy", priors.HalfCauchy, "scale"),
    kind("inverse-gamma", priors.InverseGamma, "shape scale"),
    kind("discounted-scale", priors.DiscountedScale, "factor initial"),
    kind("box-cox", BoxCox, "power shift"),
)
# fmt: on
