"""Forecasts that were made elsewhere: a user's experts, a pretrained model, a hub's members.

They exist at some origins only, and the prior knows nothing of them. So they are weighed and
recalibrated by their past errors alone.
"""
