"""The constants that were set by trial. A fit takes them once, and they are saved with its state.

`benchmarks/ablation.py` measures what each one buys.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A correction is turned off by setting it to zero, or a limit to infinity."""

    outlier_limit: float = 6.0
    """How many times the size of a large ordinary residual an outlier is."""
    shift_limit: float = 4.0
    """The standard deviations that two one-step errors in a row pass when the level shifts."""

    # A stated model's one-step quantiles and forecasts
    least_drift: float = 0.012
    """The least rate at which a departure forgets, for when the spread lags a steady change."""
    slowing_price: float = 1.03
    """The most that slowing a departure's drift may multiply its pinball loss by."""
    normal_errors: float = 15.0
    """The number of errors at which their own quantiles and the normal's weigh the same."""
    tail_df: float = 12.0
    """Levels that were not fitted follow a Student-t with these degrees of freedom."""


DEFAULT = Settings()
