"""Joint quantiles: each is the median plus the spread times its own departure."""
