"""Older formats. A migration makes today's object from the fields that a kind had then.

A record is decoded from the leaves up, so a migration's fields are migrated already. A kind that
has no migration means what it does today.
"""

from collections.abc import Callable, Mapping
from typing import Any

Migrations = Mapping[str, Callable[..., Any]]
"""By the kind's saved name. Each takes the saved fields as keywords."""

MIGRATIONS: dict[int, Migrations] = {1: {}, 2: {}}
"""By the format that they read."""
