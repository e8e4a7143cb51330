"""Dynamic quantile linear models: quantiles that move with trend, season and covariates."""

import ast
from importlib import import_module
from typing import TYPE_CHECKING

from dqlm.version import __version__ as __version__

if TYPE_CHECKING:
    from dqlm import datasets, distributions, scores
    from dqlm.backtesting.result import Backtest
    from dqlm.backtesting.run import backtest
    from dqlm.errors import FitWarning, InputError
    from dqlm.files import read
    from dqlm.model import Model
    from dqlm.monitoring.alerts import Alerts, monitor
    from dqlm.panel.panel import Panel, PanelResult
    from dqlm.reporting.series import report
    from dqlm.results.comparison import Comparison, compare
    from dqlm.results.fit import Fit, Projection
    from dqlm.results.forecast import Forecast
    from dqlm.results.hub import HUB_QUANTILES
    from dqlm.spec.automatic import Automatic
    from dqlm.spec.components import Autoregressive, Custom, Regression, Seasonal, Transfer, Trend
    from dqlm.spec.interventions import Pulse, Shock, Step
    from dqlm.spec.priors import (
        Discount,
        DiscountedScale,
        HalfCauchy,
        InverseGamma,
        InverseWishart,
        Normal,
    )
    from dqlm.spec.transforms import BoxCox
    from dqlm.targeting.result import Targets
    from dqlm.targeting.run import targets
    from dqlm.tracking.tracker import PanelTracker, Tracker

__all__ = [
    "HUB_QUANTILES",
    "Alerts",
    "Automatic",
    "Autoregressive",
    "Backtest",
    "BoxCox",
    "Comparison",
    "Custom",
    "Discount",
    "DiscountedScale",
    "Fit",
    "FitWarning",
    "Forecast",
    "HalfCauchy",
    "InputError",
    "InverseGamma",
    "InverseWishart",
    "Model",
    "Normal",
    "Panel",
    "PanelResult",
    "PanelTracker",
    "Projection",
    "Pulse",
    "Regression",
    "Seasonal",
    "Shock",
    "Step",
    "Targets",
    "Tracker",
    "Transfer",
    "Trend",
    "backtest",
    "compare",
    "datasets",
    "distributions",
    "monitor",
    "read",
    "report",
    "scores",
    "targets",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Do an import above on first use, so that `dqlm --help` does not wait for Numba."""
        if name not in __all__:
            raise AttributeError(f"module 'dqlm' has no attribute {name!r}")
        nodes = ast.walk(ast.parse(__spec__.loader.get_source(__name__)))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        home = next(node.module for node in imports for alias in node.names if alias.name == name)
        if home == __name__:
            return import_module(f"dqlm.{name}")
        return globals().setdefault(name, getattr(import_module(home), name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
