"""Values on a calendar: what every model is fitted to."""

from dqlm.series.calendar import Calendar
from dqlm.series.convert import as_series
from dqlm.series.regressors import future_columns
from dqlm.series.series import Series

__all__ = ["Calendar", "Series", "as_series", "future_columns"]
