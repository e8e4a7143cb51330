"""The one error and the one warning that dqlm raises on purpose."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""
