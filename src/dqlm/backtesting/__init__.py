"""Forecasts made at past times from what was known then, and how well they did."""
