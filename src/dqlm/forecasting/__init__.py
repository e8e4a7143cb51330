"""Quantiles of future observations, from state that is carried forward at constant cost.

`Forecaster` is the way in. It holds the fitted model's `Filters`, the automatic model's `Ensemble`,
or both, and turns either into an `Outlook`: the distribution of the steps ahead.
"""
