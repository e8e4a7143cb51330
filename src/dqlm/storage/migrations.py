"""Older formats. A migration makes today's object from the fields that a kind had then.

A record is decoded from the leaves up, so a migration's fields are migrated already. A kind that
has no migration means what it does today.
"""

from collections.abc import Callable, Mapping
from typing import Any

from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.storage.schema import BY_NAME

Migrations = Mapping[str, Callable[..., Any]]
"""By the kind's saved name. Each takes the saved fields as keywords."""


def _today(name: str, **saved: Any) -> Any:
    kind = BY_NAME[name]
    return kind.make(**{kind.fields[key]: entry for key, entry in saved.items()})


def _filter(quantiles: Any, **rest: Any) -> Any:
    return _today("filter", likelihood=AsymmetricLaplace(quantiles), **rest)


MIGRATIONS: dict[int, Migrations] = {1: {"filter": _filter}, 2: {}}
"""By the format that they read."""
