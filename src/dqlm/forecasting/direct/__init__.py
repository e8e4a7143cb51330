"""The direct forecast of hours and days: a regression for each horizon on lags and the calendar."""
