"""Reproduce the figures and tables of Gonçalves, Migon and Bastos (2020).

The folder gets a PNG for each figure, and results.md with the tables and the fits' warnings.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from paper import gamma, gas, ngal, nile, seasonal, tuberculosis
from paper.study import Study

import dqlm

SECTIONS = {
    "seasonal": seasonal.run,
    "gamma": gamma.run,
    "gas": gas.run,
    "nile": nile.run,
    "ngal": ngal.run,
}


def parse(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("build/paper"), metavar="DIR")
    add("--quick", action="store_true", help="short chains and 2 replications: only a trial run")
    add("--only", nargs="+", choices=[*SECTIONS, "tuberculosis"], help="run only these sections")
    add("--tuberculosis", type=Path, metavar="PATH", help="a file of monthly cases")
    add("--value", metavar="COLUMN", help="its column of cases, if it has several")
    add("--population", metavar="COLUMN", help="its column of population, for rates per 100,000")
    args = parser.parse_args(argv)
    if not args.tuberculosis and (
        args.value or args.population or "tuberculosis" in (args.only or ())
    ):
        parser.error("the tuberculosis analysis needs --tuberculosis PATH")
    return args


def reproduce(args):
    sections = dict(SECTIONS)
    if args.tuberculosis:  # Read first, so that a bad file does not wait for the samplers.
        cases = tuberculosis.read(args.tuberculosis, args.value, args.population)
        sections["tuberculosis"] = partial(tuberculosis.run, cases=cases)
    elif not args.only:
        print("Without --tuberculosis PATH, that analysis is left out.", file=sys.stderr)
    study = Study(args.output, args.quick)
    for name in dict.fromkeys(args.only or sections):
        start = time.process_time()
        sections[name](study)
        print(f"{name}: {time.process_time() - start:.0f} s of CPU", file=sys.stderr)
    print(study.results)


def main(argv=None):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dqlm.FitWarning)  # They go in results.md.
            reproduce(parse(argv))
    except (dqlm.InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
