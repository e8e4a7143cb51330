"""One HTML page that tells a reader who is not a statistician what a fit found."""

from dqlm.reporting.series import report

__all__ = ["report"]
