"""The command line: a thin face, with no statistics of its own."""

from dqlm.cli.app import main, run

__all__ = ["main", "run"]
