"""Dynamic quantile linear models: quantiles that move with trend, season and covariates."""

from importlib import import_module
from typing import TYPE_CHECKING

from dqlm.version import __version__ as __version__

if TYPE_CHECKING:
    from dqlm import datasets, distributions, scores
    from dqlm.backtesting.result import Backtest
    from dqlm.backtesting.run import backtest
    from dqlm.combining.result import Combination
    from dqlm.combining.run import combine
    from dqlm.errors import FitWarning, InputError
    from dqlm.files import read
    from dqlm.model import Model
    from dqlm.monitoring.alerts import Alerts, monitor
    from dqlm.monitoring.channel import Channel, channel
    from dqlm.nowcasting.result import Nowcast, nowcast
    from dqlm.panel.panel import Panel, PanelResult
    from dqlm.reporting.series import report
    from dqlm.results.comparison import Comparison, compare
    from dqlm.results.fit import Fit, Projection
    from dqlm.results.forecast import Forecast
    from dqlm.results.hub import HUB_QUANTILES
    from dqlm.spec.automatic import Automatic
    from dqlm.spec.components import Autoregressive, Regression, Seasonal, Transfer, Trend
    from dqlm.spec.custom import Custom
    from dqlm.spec.holidays import Holidays
    from dqlm.spec.interventions import Pulse, Shock, Step
    from dqlm.spec.priors import (
        Discount,
        DiscountedScale,
        HalfCauchy,
        InverseGamma,
        InverseWishart,
        Normal,
    )
    from dqlm.spec.profile import Profile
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
    "Channel",
    "Combination",
    "Comparison",
    "Custom",
    "Discount",
    "DiscountedScale",
    "Fit",
    "FitWarning",
    "Forecast",
    "HalfCauchy",
    "Holidays",
    "InputError",
    "InverseGamma",
    "InverseWishart",
    "Model",
    "Normal",
    "Nowcast",
    "Panel",
    "PanelResult",
    "PanelTracker",
    "Profile",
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
    "channel",
    "combine",
    "compare",
    "datasets",
    "distributions",
    "monitor",
    "nowcast",
    "read",
    "report",
    "scores",
    "targets",
]

# Names load when first used, so that `dqlm --help` does not wait for Numba and pandas.
_HOMES = {
    "backtesting.result": ("Backtest",),
    "backtesting.run": ("backtest",),
    "combining.result": ("Combination",),
    "combining.run": ("combine",),
    "errors": ("FitWarning", "InputError"),
    "files": ("read",),
    "model": ("Model",),
    "monitoring.alerts": ("Alerts", "monitor"),
    "monitoring.channel": ("Channel", "channel"),
    "nowcasting.result": ("Nowcast", "nowcast"),
    "panel.panel": ("Panel", "PanelResult"),
    "reporting.series": ("report",),
    "results.comparison": ("Comparison", "compare"),
    "results.fit": ("Fit", "Projection"),
    "results.forecast": ("Forecast",),
    "results.hub": ("HUB_QUANTILES",),
    "spec.automatic": ("Automatic",),
    "spec.components": ("Autoregressive", "Regression", "Seasonal", "Transfer", "Trend"),
    "spec.custom": ("Custom",),
    "spec.holidays": ("Holidays",),
    "spec.profile": ("Profile",),
    "spec.interventions": ("Pulse", "Shock", "Step"),
    "spec.priors": (
        "Discount", "DiscountedScale", "HalfCauchy", "InverseGamma", "InverseWishart", "Normal",
    ),
    "spec.transforms": ("BoxCox",),
    "targeting.result": ("Targets",),
    "targeting.run": ("targets",),
    "tracking.tracker": ("PanelTracker", "Tracker"),
}  # fmt: skip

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
