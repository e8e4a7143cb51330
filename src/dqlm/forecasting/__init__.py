"""Quantiles of future observations, from state that is carried forward at constant cost."""
