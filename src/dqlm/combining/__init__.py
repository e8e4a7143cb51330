"""Combine anyone's forecasts: read them, replay them origin by origin, and score the result."""
