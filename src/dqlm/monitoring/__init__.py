"""Alerts: `rules` judge one step, `detection` runs them beside a tracker, and `alerts` is public.

`state` prepares a monitor from its history, with the rates of `false_alarms`.
"""
