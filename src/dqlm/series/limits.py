"""Limits on what is read. They lie well above real use and make a mistake fail quickly."""

MAX_BYTES = 2 * 1024**3  # Of a file, after unpacking
MAX_ROWS = 50_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 500_000_000
MAX_STEPS = 20_000_000  # Of one series, gaps included

# Unless its step is stated, a long series may be only so sparse,
MAX_STEPS_PER_ROW = 100
SPARSE_FROM_STEPS = 10_000
# and one or two times may lie only so many spans of the others away, across a long hole.
MAX_STRAY_RATIO = 3
STRAY_FROM_STEPS = 50
