"""Inference in working units: a `System` and values in, a posterior for each quantile out."""
