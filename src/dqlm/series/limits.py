"""Limits on what is read. They lie well above real use and make a mistake fail quickly."""

MAX_BYTES = 2 * 1024**3
"""The size of a file, after unpacking."""

MAX_ROWS = 50_000_000
"""The rows of a file."""

MAX_CELLS = 500_000_000
"""Rows times columns."""

MAX_COLUMNS = 200_000
"""The columns of a file."""

MAX_STEPS = 20_000_000
"""The steps of one series, gaps included."""

MAX_STEPS_PER_ROW = 100
"""How sparse a series of over SPARSE_FROM_STEPS steps may be, unless its step is stated."""

SPARSE_FROM_STEPS = 10_000

MAX_STRAY_RATIO = 3
"""How far one or two times may lie from all others, as a multiple of the others' span.

It applies to holes of over STRAY_FROM_STEPS steps, unless the step is stated.
"""

STRAY_FROM_STEPS = 50
