"""Dynamic quantile linear models: quantiles that move with trend, season and covariates."""

from importlib import import_module
from typing import TYPE_CHECKING

from dqlm.version import __version__ as __version__

if TYPE_CHECKING:
    from dqlm import datasets, distributions, scores
    from dqlm.backtesting import Backtest, backtest
    from dqlm.errors import FitWarning, InputError
    from dqlm.files import read
    from dqlm.model import Model
    from dqlm.monitoring.alerts import Alerts, monitor
    from dqlm.panel.panel import Panel, PanelResult
    from dqlm.reporting import report
    from dqlm.results.comparison import Comparison, compare
    from dqlm.results.fit import Fit
    from dqlm.results.forecast import Forecast
    from dqlm.results.hub import HUB_QUANTILES
    from dqlm.results.projection import Projection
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
    from dqlm.targeting import Targets, targets
    from dqlm.tracking.tracker import PanelTracker, Tracker

# Names load when first used, so that `dqlm --help` does not wait for Numba and pandas.
_HOMES = {
    "errors": ("FitWarning", "InputError"),
    "files": ("read",),
    "model": ("Model",),
    "reporting": ("report",),
    "results.comparison": ("Comparison", "compare"),
    "results.fit": ("Fit",),
    "results.forecast": ("Forecast",),
    "results.hub": ("HUB_QUANTILES",),
    "spec.automatic": ("Automatic",),
    "results.projection": ("Projection",),
    "spec.components": ("Autoregressive", "Custom", "Regression", "Seasonal", "Transfer", "Trend"),
    "spec.interventions": ("Pulse", "Shock", "Step"),
    "spec.priors": (
        "Discount", "DiscountedScale", "HalfCauchy", "InverseGamma", "InverseWishart", "Normal",
    ),
    "spec.transforms": ("BoxCox",),
    "panel.panel": ("Panel", "PanelResult"),
    "backtesting": ("Backtest", "backtest"),
    "monitoring.alerts": ("Alerts", "monitor"),
    "tracking.tracker": ("PanelTracker", "Tracker"),
    "targeting": ("Targets", "targets"),
}  # fmt: skip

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
        if name not in __all__:
            raise AttributeError(f"module 'dqlm' has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), None)
        value = (
            getattr(import_module(f"dqlm.{home}"), name) if home else import_module(f"dqlm.{name}")
        )
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
