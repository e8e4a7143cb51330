"""The words that Python and the commands both take. Importing them loads nothing heavy."""

from typing import Literal

Method = Literal["ep", "mcmc", "filter", "bayes-linear"]
FitTable = Literal[
    "paths", "components", "coefficients", "parameters", "calibration", "leave-one-out", "jumps",
    "long-run-trend", "effect", "predictive-checks", "return-levels",
]  # fmt: skip
BacktestTable = Literal[
    "scores", "horizons", "coverage", "breaches", "forecasts", "inventory", "comparison"
]
ForecastFormat = Literal["long", "wide", "hub", "flusight"]
