"""Older formats. A migration makes today's object from the fields that a kind had then.

A record is decoded from the leaves up, so a migration's fields are migrated already. A kind that
has no migration means what it does today.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dqlm.engines.mixture import scores
from dqlm.engines.prediction import Predictor
from dqlm.forecasting.filtered import FilterForecaster
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.settings import Settings
from dqlm.storage.schema import BY_NAME

Migrations = Mapping[str, Callable[..., Any]]
"""By the kind's saved name. Each takes the saved fields as keywords."""


def _today(name: str, **saved: Any) -> Any:
    kind = BY_NAME[name]
    return kind.make(**{kind.fields[key]: entry for key, entry in saved.items()})


def _filter(quantiles: Any, **rest: Any) -> Any:
    return _today("filter", likelihood=AsymmetricLaplace(quantiles), **rest)


def _filters(**old: Any) -> FilterForecaster:
    """They kept a joint fit's departures even beside separate quantiles, and an error shape."""
    own, median = old["separate"], old["median"]
    lanes, sd = own or median, np.sqrt(np.pi / 2) * old["mean_absolute_noise"]
    # An offset that leaves the next one-step quantiles about where those filters put them
    F = np.concatenate([part.block.F[-1] for part in old["layout"].parts])
    spread = median.volatility.ahead(median.recent, 1).item()
    q = (lanes.C + median.volatility.gain(spread) * lanes.W) @ F @ F
    offset = scores(lanes.likelihood.tau) * np.sqrt(1 + q / (spread * sd) ** 2)
    departures = (None if own else old["departures"]), old["departure_states"]
    predictor = Predictor(median, own, np.full(len(offset), sd), offset, *departures)
    return FilterForecaster(old["layout"], old["scaling"], predictor, old["method"], Settings())


MIGRATIONS: dict[int, Migrations] = {1: {"filter": _filter, "filters": _filters}, 2: {}}
"""By the format that they read."""
