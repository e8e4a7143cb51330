"""Dynamic quantile linear models."""
