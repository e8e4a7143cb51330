"""Forecasts made at past times from what was known then, and how well they did."""

from dqlm.backtesting.result import Backtest
from dqlm.backtesting.run import backtest

__all__ = ["Backtest", "backtest"]
