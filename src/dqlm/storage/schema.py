"""Every name in a saved file of today's format, and the attribute that it stands for.

The names on the left are a promise. After a rename, change only the right-hand side. A new field
needs a default, which older files then get. Any other change needs a step in `migrations`.
"""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple

from dqlm.engines.bayes_linear import AugmentedPosterior
from dqlm.engines.calibration import Calibration, RoughFit
from dqlm.engines.filter import FilterState, Volatility
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.inference import Inference
from dqlm.engines.joint.posterior import JointPosterior, SpreadEstimate
from dqlm.engines.marginal import Gaussian
from dqlm.engines.mcmc import Sampling
from dqlm.engines.mixture import MixtureFilter
from dqlm.engines.posterior import Estimate
from dqlm.engines.prediction import Predictor
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.solve import Engine
from dqlm.engines.space import StateSpace
from dqlm.engines.tuning import Hyperparameters
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.error_quantiles import ErrorQuantiles
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.histogram import DiscountedHistogram
from dqlm.forecasting.horizons import HorizonErrors
from dqlm.forecasting.stated import StatedModel
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.selection.candidates import Backbone, Candidates
from dqlm.selection.ensemble import Ensemble
from dqlm.selection.selecting import CandidateSelection
from dqlm.series import Calendar, Series
from dqlm.series.grid import Frequency, Grid
from dqlm.series.stamps import Style
from dqlm.settings import Settings
from dqlm.spec import components, interventions, priors
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Block, Innovation, Sparse, Window
from dqlm.spec.compiler import Compiled
from dqlm.spec.evolution import EvolutionSpec, StudentGroup, Variance, Wishart
from dqlm.spec.layout import Design, Layout, Part
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.response import Response, Scaling, Support
from dqlm.spec.system import ScalePrior, System
from dqlm.spec.transforms import BoxCox, Transform


class Kind(NamedTuple):
    name: str
    cls: type
    fields: Mapping[str, str]
    """Saved name: attribute."""
    make: Callable[..., Any]


def _kind(name: str, cls: type, fields: str, make: Callable[..., Any] | None = None) -> Kind:
    """Each field is `saved_name=attribute`, or one word where they are the same."""
    pairs = (field.partition("=") for field in fields.split())
    return Kind(name, cls, {saved: own or saved for saved, _, own in pairs}, make or cls)


def _model(**stated: Any) -> ModelSpec:
    return import_module("dqlm").Model(**stated)  # It lies a layer above, and only adds `fit`.


_OWN = "evolution evolution_df initial name"
_SCALING = "transform centre unit"

# fmt: off
_STATED = (
    _kind("model", ModelSpec, "components quantiles transform evolution evolution_df scale initial "
          "joint counts bounds exposure per exclude", _model),
    _kind("sum", components.Structure, "terms"),
    _kind("automatic", Automatic, "periods"),
    _kind("trend", components.Trend, f"order damping {_OWN}"),
    _kind("automatic-trend", Backbone, f"order damping {_OWN}"),
    _kind("seasonal", components.Seasonal, f"period harmonics form {_OWN}"),
    _kind("autoregressive", components.Autoregressive, f"coefficient {_OWN}"),
    _kind("regression", components.Regression, f"columns static {_OWN}"),
    _kind("transfer", components.Transfer, f"column decay static {_OWN}"),
    _kind("custom", components.Custom, f"F G {_OWN}"),
    _kind("step", interventions.Step, f"at effect {_OWN}"),
    _kind("pulse", interventions.Pulse, f"at effect {_OWN}"),
    _kind("shock", interventions.Shock, "at variance component"),
    _kind("normal", priors.Normal, "mean variance"),
    _kind("discount", priors.Discount, "factor per_sweep"),
    _kind("inverse-wishart", priors.InverseWishart, "df scale"),
    _kind("half-cauchy", priors.HalfCauchy, "scale"),
    _kind("inverse-gamma", priors.InverseGamma, "shape scale"),
    _kind("discounted-scale", priors.DiscountedScale, "factor initial"),
    _kind("box-cox", BoxCox, "power shift"),
)
_DATA = (
    _kind("calendar", Calendar, "grid style ticks=kept"),
    _kind("grid", Grid, "interval=step origin day time_of_day utc"),
    _kind("interval", Frequency, "unit size weekmask"),
    _kind("time-style", Style, "kind zone period resolution"),
    _kind("series", Series, "values calendar name columns notes future unusable"),
    _kind("support", Support, "counts lower upper rate positive"),
    _kind("transform", Transform, "name power shift divisor offset"),
    _kind("scaling", Scaling, _SCALING),
    _kind("response", Response,
          f"{_SCALING} observed jittered=continuous working=scored fitted=values support"),
)
_GOING_ON = (
    _kind("forecaster", Forecaster, "calendar position quantiles support model"),
    _kind("automatic-model", AutomaticModel, "layout scaling quantiles=levels ensemble errors "
          "horizons histogram constants=settings"),
    _kind("error-quantiles", ErrorQuantiles, "frequencies input_moments=moments "
          "recent_squares=squares spread quantiles"),
    _kind("horizon-errors", HorizonErrors, "moments"),
    _kind("histogram", DiscountedHistogram, "unit counts running"),
    _kind("filters", StatedModel, "layout scaling predictor method constants=settings"),
    _kind("predictor", Predictor, "median own noise_sd offset departures "
          "departure_states=shared"),
    _kind("mixture-filter", MixtureFilter, "likelihood log_weight mean=m covariance=C evolution=W "
          "scale=sigma sd_over_scale=sd_over_sigma discount discount_ceiling=ceiling jumps "
          "offset scale_discount scale_shape=shape"),
    _kind("filter", FilterState, "likelihood scale=sigma mean=m covariance=C evolution=W "
          "discount discount_ceiling=ceiling noise=volatility running"),
    _kind("asymmetric-laplace", AsymmetricLaplace, "quantiles=tau"),
    _kind("noise", Volatility, "mean_absolute spread_memory=memory "
          "spread_weight=weight evolution_follows=follow outlier_limit=limit"),
    _kind("ensemble", Ensemble, "candidates mean=m covariance=C running lagged weights steps"),
    _kind("candidates", Candidates, "rates=G evolution=W noise"),
    _kind("layout", Layout, "parts shocks"),
    _kind("part", Part, "name component states block"),
    _kind("block", Block, "F G motions=innovations coefficients"),
    _kind("sparse", Sparse, "rows columns values"),
    _kind("motion", Innovation, "label states usual_sd=usual"),
)
_FITTED = (
    _kind("problem", Compiled, "model=spec series response system warnings"),
    _kind("choice", CandidateSelection, "layout transforms scalings weights"),
    _kind("system", System, "layout window design initial_mean=m0 initial_covariance=C0 "
          "evolution scale discount_ceiling=ceiling stated_initial"),
    _kind("window", Window, "calendar start stop columns"),
    _kind("design", Design, "steps F G shock"),
    _kind("evolution", EvolutionSpec, "fixed held_discount=held per_sweep_discount=per_sweep "
          "variances wisharts tails=jumps"),
    _kind("unknown-variance", Variance, "name states usual_sd=usual half_cauchy"),
    _kind("unknown-matrix", Wishart, "name states df scale"),
    _kind("student-t", StudentGroup, "name states df"),
    _kind("scale-prior", ScalePrior, "shape scale discount"),
    _kind("inference", Inference, "engine estimates joint screen=rough calibration predictor"),
    _kind("engine", Engine, "method sampling mixing_variance settings"),
    _kind("constants", Settings, " ".join(Settings.__dataclass_fields__)),
    _kind("sampling", Sampling, "draws warmup chains thin seed threads progress"),
    _kind("screen", RoughFit, "scale=sigma wild=outliers misleading=early"),
    _kind("calibration", Calibration, "settings=tuned spread residuals"),
    _kind("settings", Hyperparameters, "scale=sigma evolution=W noise=volatility"),
    _kind("estimate", Estimate, "quantile=tau posterior one_step log_score evidence scale=sigma "
          "evolution=W leave_one_out inverse_lambda=stretch departures warnings"),
    _kind("gaussian-posterior", GaussianPosterior,
          "state_space=space sites extended_precision=wide one_step path=known_path"),
    _kind("sampled-posterior", SampledPosterior,
          "design states=theta scale=sigma evolution=W inverse_lambda=stretch tails=jumps seed"),
    _kind("joint-posterior", JointPosterior, "median departure departure_states=shared spread "
          "own_mean"),
    _kind("bayes-linear-posterior", AugmentedPosterior, "augmented F"),
    _kind("spread", SpreadEstimate, "values relative_variance noise=volatility recent"),
    _kind("moments", Gaussian, "mean variance"),
    _kind("state-space", StateSpace, "design initial_mean=m0 initial_covariance=C0 evolution=W "
          "discount held_evolution=held stretch stretch_group=group discount_ceiling=ceiling "
          "peak_variance=peak"),
)
# fmt: on

BY_NAME = {kind.name: kind for kind in (*_STATED, *_DATA, *_GOING_ON, *_FITTED)}
BY_CLASS = {kind.cls: kind for kind in BY_NAME.values()}


def register(name: str, cls: type, fields: str) -> None:
    """Add a kind from a layer above. A workflow does so beside its state class."""
    BY_NAME[name] = BY_CLASS[cls] = _kind(name, cls, fields)
