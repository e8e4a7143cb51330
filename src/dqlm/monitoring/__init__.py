"""Alerts. `alerts` is public, and `following` passes a series' new steps to the `detector`.

    value → sources → charts → findings

`sources` sets a value against its forecast, against what is usual (`profiles`, `static_baseline`)
and against the endemic level. `charts` average those, and have limits that are learned for a
budget or stated by the rule. `together` runs the same charts on a whole panel's errors.

`channel` is the endemic channel, which needs no model. `seasons` and `endemic` do its work.
"""
