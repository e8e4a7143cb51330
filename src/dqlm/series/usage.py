"""Reading options say when they act, so that a command can mention those that never did."""

import logging

LOG = logging.getLogger("dqlm.usage")
LOG.propagate = False


def applied(option: str) -> None:
    LOG.debug(option)
