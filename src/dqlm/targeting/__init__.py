"""Whether a yearly total or rate will fall to its targets."""

from dqlm.targeting.result import Targets
from dqlm.targeting.run import targets

__all__ = ["Targets", "targets"]
