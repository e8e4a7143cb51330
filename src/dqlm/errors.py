"""The one error and the one warning that dqlm raises on purpose."""

import os
import warnings
from sys import _getframe

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line, however deep this call is."""
    frame = _getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FitWarning, stacklevel=level)
