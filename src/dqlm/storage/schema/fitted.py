"""The saved names of a fit's posterior."""

from dqlm.engines.bayes_linear import AugmentedPosterior
from dqlm.engines.calibration import Calibration, RoughFit
from dqlm.engines.gaussian import GaussianPosterior
from dqlm.engines.heteroscedasticity import SpreadSlopes
from dqlm.engines.inference import Inference
from dqlm.engines.joint.posterior import JointPosterior, SpreadEstimate, StaticCoefficients
from dqlm.engines.latent.filter import LatentFilter
from dqlm.engines.latent.laws import FlexibleLaw, LaplaceLaw
from dqlm.engines.latent.observations import Exact, Linked
from dqlm.engines.latent.posterior import LatentDraws, LatentPosterior
from dqlm.engines.latent.tails import Tails
from dqlm.engines.learning import Learning
from dqlm.engines.marginal import Gaussian
from dqlm.engines.mcmc import Sampling
from dqlm.engines.posterior import Estimate
from dqlm.engines.sampled import SampledPosterior
from dqlm.engines.sandwich import Sandwich
from dqlm.engines.solve import Engine
from dqlm.engines.space import StateSpace
from dqlm.engines.tuning import Hyperparameters
from dqlm.forecasting.closest import Choice
from dqlm.forecasting.encoded import EncodedForecaster
from dqlm.forecasting.latent import LatentModel
from dqlm.kernels.extended_laplace import ExtendedLaplace
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Compiled
from dqlm.spec.evolution import EvolutionSpec, Horseshoe, StudentGroup, Variance, Wishart
from dqlm.spec.layout import Design
from dqlm.spec.learned import LearnedEntries
from dqlm.spec.system import ScalePrior, System
from dqlm.storage.schema.kind import kind

# fmt: off
FITTED = (
    kind("encoded-forecaster", EncodedForecaster, " ".join(EncodedForecaster.__dataclass_fields__)),
    kind("problem", Compiled, "model=spec series response system warnings"),
    kind("choice", Choice, "periods transform"),
    kind("system", System, "layout window design initial_mean=m0 initial_covariance=C0 "
         "evolution scale discount_ceiling=ceiling stated_initial extended"),
    kind("window", Window, "calendar start stop columns divisor"),
    kind("design", Design, "steps F G shock"),
    kind("evolution", EvolutionSpec, "fixed held_discount=held per_sweep_discount=per_sweep "
         "variances wisharts tails=jumps horseshoes learned"),
    kind("learned-entries", LearnedEntries, "names entries parts is_decay scores root"),
    kind("learning", Learning, "draws shifts"),
    kind("horseshoe", Horseshoe, "states units of_movement"),
    kind("extended-laplace", ExtendedLaplace, "quantiles=tau gamma lower upper"),
    kind("unknown-variance", Variance, "name states usual_sd=usual half_cauchy"),
    kind("unknown-matrix", Wishart, "name states df scale"),
    kind("student-t", StudentGroup, "name states df is_learned"),
    kind("scale-prior", ScalePrior, "shape scale discount"),
    kind("inference", Inference, "engine estimates joint screen=rough calibration predictor "
         "learning latent"),
    kind("engine", Engine, "method sampling mixing_variance settings"),
    kind("constants", Settings, " ".join(Settings.__dataclass_fields__)),
    kind("sampling", Sampling, "draws warmup chains thin seed threads progress"),
    kind("screen", RoughFit, "scale=sigma wild=outliers misleading=early"),
    kind("calibration", Calibration, "settings=tuned spread residuals correlations slopes sizes"),
    kind("spread-slopes", SpreadSlopes, "states centres units mean variance"),
    kind("settings", Hyperparameters, "scale=sigma evolution=W noise=volatility skewness"),
    kind("estimate", Estimate, "quantile=tau posterior one_step log_score evidence scale=sigma "
         "evolution=W leave_one_out inverse_lambda=stretch departures warnings skewness "
         "learned"),
    kind("gaussian-posterior", GaussianPosterior,
         "state_space=space sites extended_precision=wide one_step path=known_path"),
    kind("sampled-posterior", SampledPosterior,
         "design states=theta scale=sigma evolution=W inverse_lambda=stretch tails=jumps seed "
         "skewness learned"),
    kind("joint-posterior", JointPosterior,
         "median departure departure_states=shared spread static"),
    kind("static-coefficients", StaticCoefficients, "level states centres"),
    kind("sandwich", Sandwich, "posterior constant_states=constant basis prior factor "
         "variance_ratio leader correlation"),
    kind("bayes-linear-posterior", AugmentedPosterior, "augmented F"),
    kind("latent-posterior", LatentPosterior, "draws quantile=tau"),
    kind("latent-draws", LatentDraws, "processes shared level law values observations is_chain "
         "tails"),
    kind("law-tails", Tails, "multiples values"),
    kind("flexible-law", FlexibleLaw, "size shape_sd"),
    kind("laplace-law", LaplaceLaw, "quantile=tau size scale"),
    kind("exact-values", Exact, "y censored"),
    kind("linked-values", Linked, "y family divisor per origin support"),
    kind("latent-filter", LatentFilter, "law values shared mean=m covariance=C evolution=W "
         "discount discount_ceiling=ceiling quantiles=taus tails"),
    kind("latent-filters", LatentModel, " ".join(LatentModel.__dataclass_fields__)),
    kind("spread", SpreadEstimate, "values relative_variance noise=volatility recent"),
    kind("moments", Gaussian, "mean variance"),
    kind("state-space", StateSpace, "design initial_mean=m0 initial_covariance=C0 evolution=W "
         "discount held_evolution=held stretch stretch_group=group discount_ceiling=ceiling "
         "peak_variance=peak entries learned"),
)
# fmt: on
