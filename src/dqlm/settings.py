"""The constants that were set by trial. A fit takes them once, and they are saved with its state.

`benchmarks/ablation.py` measures what each one buys.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Sizes of errors are in standard deviations."""


DEFAULT = Settings()
