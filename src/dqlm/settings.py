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


DEFAULT = Settings()
