"""Alerts: `rules` judge one step, `watching` runs them beside a tracker, and `alerts` is public.

`baselines` prepares a watch from its history, with the false-alarm rates of `chances`.
"""
