"""Alerts: `rules` judge one step, `watching` runs them beside a tracker, and `alerts` is public."""
