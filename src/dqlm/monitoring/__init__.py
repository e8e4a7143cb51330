"""Alerts. `alerts` is public, and `detection` passes a series' new steps to one of two rules.

`budget` holds all kinds of alert to one rate, with `charts`, `tails` and `profiles`.
`quantile_rule` watches stated quantiles, with `rules` and `false_alarms`. Both may use
`static_baseline`, and report through `findings`. `state` prepares a monitor from its history.

`channel` is the endemic channel, which needs no model.
"""
