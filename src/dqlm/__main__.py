import sys

from dqlm.cli import run

sys.exit(run())
