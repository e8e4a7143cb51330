"""Forecasts made at past times from what was known then, and how well they did."""

from dqlm.workflows.backtesting.result import Backtest
from dqlm.workflows.backtesting.run import backtest

__all__ = ["Backtest", "backtest"]
