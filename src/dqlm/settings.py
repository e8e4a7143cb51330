"""The constants that were set by trial. A fit takes them once, and they are saved with its state.

They are the engines'. `benchmarks/ablation_engines.py` measures what they buy.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A correction is turned off by setting it to zero, or a limit to infinity."""

    outlier_limit: float = 6.0
    """How many times the size of a large ordinary residual an outlier is."""
    shift_limit: float = 4.0
    """The standard deviations that several one-step errors in a row pass when the level shifts."""

    # The moving spread
    spread_evidence: float = 1.5
    """The gain in log likelihood that a moving spread must bring."""
    spread_price: float = 1.05
    """The most that its weight may multiply the pinball loss at 0.01 and 0.99 by."""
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


DEFAULT = Settings()
