"""Reading and writing tables."""

from dqlm.files.atomic import atomic_write, check_output
from dqlm.files.reader import read
from dqlm.files.table import Table
from dqlm.files.writer import check_destination, write

__all__ = ["Table", "atomic_write", "check_destination", "check_output", "read", "write"]
