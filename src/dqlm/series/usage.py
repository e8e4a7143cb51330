"""Options say when they act, so that a command can mention those that never did."""

APPLIED: set[str] = set()
"""A command empties it as it starts. It is not a context variable, since threads add to it."""


def applied(option: str) -> None:
    APPLIED.add(option)
