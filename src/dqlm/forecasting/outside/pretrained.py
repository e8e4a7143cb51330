"""Chronos-2 (Ansari and others, 2025) as an expert. Nothing here is imported until it forecasts."""

import threading
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import ndtri

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.forecasting.calibrator import interpolate
from dqlm.spec.automatic import CHRONOS, SavedName

_PUBLISHED = "amazon/chronos-2"
_CONTEXT = 4_096
"""The latest steps that it sees, as the built-in experts do. Its time grows with them."""
_ONE_AT_A_TIME = threading.Lock()
"""Torch has threads of its own, and a panel's workers must not each load the model."""


def forecast(name: str, history: Floats, horizon: int, quantiles: Floats) -> Floats:
    with _ONE_AT_A_TIME:
        pipeline = _load(str(name), may_download=not isinstance(name, SavedName))
        context = history[-_CONTEXT:].astype(np.float32)
        table = pipeline.predict([context], prediction_length=horizon)[0][0].numpy().T
    return interpolate(table.astype(np.float64), ndtri(quantiles), np.array(pipeline.quantiles))


@cache
def _load(name: str, may_download: bool) -> Any:
    try:
        kind = import_module("chronos").Chronos2Pipeline
    except ImportError as error:
        raise InputError(f"To use {CHRONOS}, run: pip install 'dqlm[chronos]' ({error})") from None
    is_published = name == CHRONOS
    try:
        return kind.from_pretrained(
            _PUBLISHED if is_published else name,
            device_map="cpu",
            local_files_only=not (is_published and may_download),
        )
    except Exception as error:  # Its libraries have many types for a model that is not there.
        remedy = "Check the network, or name a folder that holds the model."
        if not may_download:
            remedy = "A saved file downloads nothing, so forecast once with that expert first."
        cause = str(error).partition("\n")[0]
        raise InputError(f"The expert {name!r} cannot be loaded ({cause}). {remedy}") from None
