import sys

from dqlm.cli import main

sys.exit(main())
