"""Laws of an observation given its rate. Each module here is one, under the module's name.

Throughout, y is the observation, n its exposure or trials, and η the rate on the link's scale.
Arrays broadcast, and a family's own parameters come last.
"""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Protocol

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.spec.transforms import Transform


class Family(Protocol):
    COUNTS: bool
    VALUES: str
    """What it takes, for messages."""
    PARAMETERS: Mapping[str, tuple[float, float]]
    """Each is positive. Its lognormal prior has this median, and this sd on the log scale."""

    def link(self, per: float) -> Transform:
        """From a rate per so many to η."""

    def size(self, divisor: Floats, per: float) -> Floats:
        """n, from the exposure over `per`."""

    def refuses(self, y: Floats, n: Floats) -> Bools:
        """Which values it cannot give. A missing one passes."""

    def estimate(self, y: Floats, n: Floats) -> Floats:
        """A finite η near the one that suits y best."""

    def log_kernel(self, y: Floats, n: Floats, eta: Floats, *own: Floats) -> Floats:
        """The terms of log p(y) that have η. They must be concave in it."""

    def log_constant(self, y: Floats, n: Floats, *own: Floats) -> Floats:
        """The rest of log p(y)."""

    def slopes(self, y: Floats, n: Floats, eta: Floats, *own: Floats) -> tuple[Floats, Floats]:
        """The first derivative in η, and minus the second."""

    def rough_quantile(self, z: Floats, n: Floats, eta: Floats, *own: Floats) -> Floats:
        """About that of y at the normal score z. It only places a grid."""

    def draw(self, rng: np.random.Generator, n: Floats, eta: Floats, *own: Floats) -> Floats: ...


@cache
def names() -> tuple[str, ...]:
    return tuple(module.name for module in iter_modules(__path__))


@cache
def family(name: str) -> Family:
    assert name in names()  # A saved file must not choose what is imported.
    return import_module(f"{__name__}.{name}")
