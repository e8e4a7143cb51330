"""Whether a yearly total or rate will fall to its targets."""

from dqlm.workflows.targeting.result import Targets
from dqlm.workflows.targeting.run import targets

__all__ = ["Targets", "targets"]
