"""The constants that were set by trial. A fit takes them once, and they are saved with its state.

`benchmarks/ablation.py` measures what each one buys.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

Constants = TypeVar("Constants", bound=NamedTuple)


@dataclass(frozen=True)
class Settings:
    """A correction is turned off by setting it to zero, or a limit to infinity."""

    outlier_limit: float = 6.0
    """How many times the size of a large ordinary residual an outlier is."""
    shift_limit: float = 4.0
    """The standard deviations that two one-step errors in a row pass when the level shifts."""
    stuck_run: float = 24.0
    """A value that has been repeated more often than this says nothing more of the noise."""
    total_rises: float = 24.0
    """A series that has risen so many times, and has never fallen, is a running total."""

    # The moving spread
    spread_evidence: float = 1.5
    """The gain in log likelihood that a moving spread must bring."""
    spread_overshoot: float = 0.5
    """How far outside the data a one-step 0.01 or 0.99 quantile may get, over the data's range."""
    slow_spread: float = 1.0
    """The power on a second, slow average, which restores a steady change of the spread."""
    spread_variance: float = 1.0
    """How much of the spread's own error goes into the bands."""

    # Fitted paths
    departure_evidence: float = 2.5
    """The gain in log likelihood that a quantile's own drift, season or coefficient must bring."""
    least_noise: float = 0.6
    """The least share of a one-step error's size that counts as noise, and not as movement."""
    in_sample_weight: float = 1.0
    """How far paths go to the data's own quantiles, once the noise's size is `least_noise`."""
    deconvolution: float = 1.0
    """How much of the blur from the median's error is taken out of the residuals' quantiles."""
    own_mean: bool = True
    """Whether a joint quantile's band leaves out the error of the median's mean over time."""
    own_evolution_errors: float = 2.0
    """The standard errors by which a separate quantile's own W must beat the median's."""

    # A stated model's one-step quantiles and forecasts
    least_drift: float = 0.012
    """The least rate at which a departure forgets, for when the spread lags a steady change."""
    slowing_price: float = 1.03
    """The most that slowing a departure's drift may multiply its pinball loss by."""
    normal_errors: float = 15.0
    """The number of errors at which their own quantiles and the normal's weigh the same."""
    tail_df: float = 12.0
    """Levels that were not fitted follow a Student-t with these degrees of freedom."""

    # The automatic model's candidates
    candidates: int = 256
    """How many are tried. A large state has half of them."""
    members: int = 32
    """How many the ensemble keeps."""
    slope_share: float = 0.7
    correlated_share: float = 0.3
    """The shares that have a slope, and correlated noise."""
    huber_limit: float = 2.0
    """The standard deviations past which a lone error moves the state no further."""
    run_factor: float = 2.5
    """That limit rises to this many times the error before, if it had the same sign."""
    error_cap: float = 10.0
    """About the most that one squared error counts towards a variance, in variances."""
    score_df: float = 5.0
    """Degrees of freedom of the Student-t that scores a prediction."""
    score_weight: float = 0.45
    """A candidate's log weight, over its log score. Every candidate is wrong, so it is below 1."""
    memory: float = 2000.0
    """The number of steps after which long-run means start to forget."""

    # The automatic forecast's spread and quantiles
    selection_bias: float = 0.7
    selection_count: float = 35.0
    """After n values the spread is widened by 1 + selection_bias/(1 + (n/selection_count)²)."""
    recent_discounts: tuple[float, ...] = (0.65, 0.9, 0.975)
    recent_powers: tuple[float, ...] = (0.3, 0.27, 0.25)
    """The spread is the product of root mean squares with those discounts, to these powers."""
    spread_harmonics: int = 4
    """How many of each season's harmonics are inputs."""
    spread_prior_count: float = 20.0
    quantile_prior_count: float = 150.0
    """The weight, in observations, of the prior on γ, and of that on d and δ."""
    spread_input_evidence: float = 10.0
    shape_evidence: float = 1.5
    quantile_input_evidence: float = 4.0
    """The squared t statistic at which half is kept of γ, of d less its prior, and of δ."""
    prior_df: float = 3.0
    prior_scale: float = 0.92
    """Those of the Student-t whose quantiles are the prior's d."""

    # The automatic forecast's later steps
    reversion_evidence: float = 6.0
    """The squared t statistic at which half is kept of β's change from the band below."""
    band_prior_count: float = 15.0
    """The weight, in origins, of the candidates' own variance."""
    band_memory: float = 30.0
    """The least number of origins that a band remembers."""
    normal_origins: float = 5.0
    """The spans of h steps in the history at which errors h steps ahead count as half normal."""
    break_size: float = 4.0
    """The sd of a break in the trend, over the trend's move."""
    break_rarity: float = 0.08
    """After n values, a break within h steps has the chance (h − 1)/(h + break_rarity · n)."""
    break_cap: float = 5.0
    """The standard deviations at which a move counts as large as it can."""
    break_fade: float = 25.0
    """Those at which the trend is so exact that the allowance for a break is halved."""
    break_onward: float = 0.05
    """The share of a break's variance that also applies in the trend's own direction."""

    # The direct forecast of hours and days: effects that are known in advance
    closure_evidence: float = 8.0
    """The log likelihood ratio at which a time of the week counts as closed."""
    date_evidence: float = 20.0
    """Twice the gain in log likelihood that a recurring date must bring. Thousands are tried."""
    effect_level_rate: float = 0.07
    """How far the level under the effects moves with each day's error."""
    effect_half_life: float = 730.0
    effect_drift_half_life: float = 30.0
    """In days: the memory of the effects, and of the regressors' drift from them."""
    effect_drift_sd: float = 0.3
    effect_hour_sd: float = 0.2
    """The prior sds of that drift, and of an hour's own part, over an effect's."""
    year_sd: float = 0.5
    """That of the year's first harmonic, over the series' sd."""
    direct_huber: float = 1.5
    """The mean absolute errors past which an error pulls the regressions no further."""

    # Its regression on lags
    lag_half_life: float = 365.0
    """Its memory, in days."""
    lag_sd: float = 1.0
    lag_bin_sd: float = 0.3
    """The prior sds of a coefficient, and of the part that belongs to the origin's hour."""
    overlap_power: float = 0.7
    """Errors h steps ahead count as fewer by the factor h to this power."""
    lag_spread_count: float = 30.0
    lag_shape_count: float = 5.0
    """The weight of the prior on γ, in errors, and of that on a quantile, in errors beyond it."""
    relearn_share: float = 0.125
    relearn_days: float = 14.0
    """A tracker learns again when its history has grown by that share, or by that many days."""

    # Its weight beside the candidates
    direct_prior_count: float = 10.0
    """After n origins that do not overlap, its prior odds are (n/(n + direct_prior_count))²."""
    direct_odds: float = 2.5
    """With steps shorter than a day, those odds are multiplied by this."""
    direct_sharpness: float = 3.0
    """The power of the ratio of the two forecasts' sds that multiplies the odds."""
    direct_score_weight: float = 0.5
    direct_score_discount: float = 0.8
    """How much the latest one-step scores move the log odds, and how fast they fade."""

    # A panel's pooled forecast
    pooled_power: float = 0.25
    """The root on which non-negative series are compared."""
    pooled_sd: float = 0.5
    pooled_index_sd: float = 0.25
    """The prior sds of a lag's coefficient, and of how the index's differs from it."""
    pooled_odds: float = 0.15
    pooled_common_odds: float = 5.0
    """Its prior odds against a series' own forecast, and their gain if all error is shared."""
    pooled_sharpness: float = 3.0
    """The power of the ratio of the two forecasts' widths that gives the odds on this one."""

    # The histogram of a series that has zeros
    histogram_discount: float = 0.9
    histogram_share: float = 0.8
    """The first and largest share of that histogram, beside one that has the long memory."""
    histogram_share_rate: float = 0.1
    """How far the share moves with the log ratio of the chances they gave a zero or a non-zero."""
    histogram_prior_count: float = 8.0
    """The weight, in observations, of a geometric law for the values above zero."""
    histogram_odds: float = 20.0
    """Its prior odds, over the odds of a zero."""
    histogram_launch: float = 1e-3
    """It fades once a run without a zero is less likely than this."""
    histogram_loss_discount: float = 0.98
    histogram_sharpness: float = 25.0
    """What its log odds gain for each unit of relative gain in the discounted loss."""


DEFAULT = Settings()


@lru_cache(maxsize=16)
def _constants(kind: Any, settings: Settings) -> Any:
    return kind(*(float(getattr(settings, name)) for name in kind._fields))


def kernel_constants(kind: type[Constants], settings: Settings) -> Constants:
    """The fields that a kernel's tuple names."""
    return _constants(kind, settings)
