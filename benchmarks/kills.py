"""Kill `dqlm track` and `dqlm monitor` at random moments, and compare with unbroken runs.

python benchmarks/kills.py [KILLS]

Each day brings a longer file. One folder gets one run a day. In the other, each day's run is killed
and then repeated. A fork has its imports, so every kill falls in the work.
"""

import contextlib
import io
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dqlm.cli import main as command

FIRST = 150


class Job(NamedTuple):
    title: str
    words: str
    rows_a_day: int = 1
    is_piped: bool = False


LIVE = Job("`track`, on a pipe", "track --trend 1 --train 100", 5, is_piped=True)
JOBS = [
    Job("`track`, on a file", "track --trend 1 --quantiles hub", 100),
    LIVE,
    Job("`track --horizon`", "track --trend 1 --quantiles hub --horizon 100"),
    Job("`monitor --provisional`", "monitor --trend 1 --budget 100 --provisional 3 --train 140"),
]


def run(job, folder, lines):
    name, *options = job.words.split()
    source = folder / "in.csv"
    if job.is_piped:
        # The latest rows, which fit in the pipe's buffer
        reader, writer = os.pipe()
        os.write(writer, "".join([lines[0], *lines[1:][-FIRST - job.rows_a_day :]]).encode())
        os.close(writer)
        source = f"/dev/fd/{reader}"
    files = ["--state", str(folder / "state.dqlm"), "-o", str(folder / "out.csv")]
    with contextlib.redirect_stderr(io.StringIO()) as said:
        assert command([name, str(source), *files, *options]) in (0, 3), said.getvalue()
    if job.is_piped:
        os.close(reader)


def days(job, rng):
    """Each day's lines. The last count is half reported, and is revised the next day."""
    cases = rng.poisson(60, 100_000)
    cases[FIRST + 2 :: 7] *= 3
    for stop in range(FIRST, len(cases), job.rows_a_day):
        last = rng.binomial(cases[stop - 1], 0.5 if "provisional" in job.words else 1)
        yield ["t,y\n", *(f"{t},{y}\n" for t, y in enumerate([*cases[: stop - 1], last]))]


def trial(folder, job, kills, seed=1):
    """The kills that left a journal; whether the states end the same; the rows that are lost,
    torn and repeated; and whether the outputs are the same bytes."""
    rng, (calm, killed) = np.random.default_rng(seed), (folder / "calm", folder / "killed")
    calm.mkdir()
    killed.mkdir()
    done = writing = 0
    for lines in days(job, rng):
        for each in calm, killed:
            (each / "in.csv").write_text("".join(lines))
        start = time.perf_counter()
        run(job, calm, lines)
        seconds = time.perf_counter() - start
        child = multiprocessing.get_context("fork").Process(target=run, args=(job, killed, lines))
        child.start()
        child.join(rng.uniform(0.3, 2) * seconds)
        child.kill()
        child.join()
        done += child.exitcode < 0
        writing += any(file.suffix != ".lock" for file in killed.glob(".*"))
        run(job, killed, lines)
        if done == kills:
            break
    states = [(each / "state.dqlm").read_bytes() for each in (calm, killed)]
    texts = [(each / "out.csv").read_text() for each in (calm, killed)]
    right, found = (Counter(text.splitlines()) for text in texts)
    torn = sum(count for line, count in found.items() if line not in right)
    repeated = (found - right).total() - torn
    return (
        writing,
        states[0] == states[1],
        (right - found).total(),
        torn,
        repeated,
        texts[0] == texts[1],
    )


def main():
    kills = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print("| Run | Kills | While writing | Same state | Rows lost | Torn | Repeated | Same file |")
    print("|---" * 8 + "|")
    for job in JOBS:
        with tempfile.TemporaryDirectory() as folder:
            found = trial(Path(folder), job, kills // len(JOBS))
        print(f"| {job.title} | {kills // len(JOBS)} | {' | '.join(map(str, found))} |")


if __name__ == "__main__":
    main()
