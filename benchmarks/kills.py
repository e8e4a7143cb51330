"""Kill `dqlm track` and `dqlm monitor` at random, and compare reruns with undisturbed runs.

python benchmarks/kills.py [KILLS]
"""

import multiprocessing
import random
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import dqlm
from dqlm.cli import main as command

ROWS, TRAIN = 3000, 60


def arguments(source, folder, name):
    state, output = str(folder / f"{name}.dqlm"), str(folder / f"{name}.csv")
    return ["track", source, "--state", state, "-o", output, "--train", str(TRAIN), "--trend", "1"]


def feed(pipe, lines, skip, running):
    """What was seen before goes at once, and the rest drips, so that the state is saved often."""
    with suppress(OSError, ValueError):
        pipe.write(b"".join(lines[:skip]))
        running.wait()
        for line in lines[skip:]:
            pipe.write(line)
            time.sleep(0.004)


def kill_once(folder, lines, done, rng):
    """Return how many steps the state holds afterwards."""
    state = folder / "killed.dqlm"

    def version():
        return state.stat().st_mtime_ns if state.exists() else None

    before, call = version(), [sys.executable, "-m", "dqlm", *arguments("-", folder, "killed")]
    with subprocess.Popen(call, bufsize=0, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        running, skip = threading.Event(), max(done, TRAIN) + 2
        feeder = threading.Thread(target=feed, args=(run.stdin, lines, skip, running))
        feeder.start()
        while version() == before and run.poll() is None and done < len(lines) - 1:
            time.sleep(0.002)
        running.set()
        time.sleep(rng.uniform(0, 0.1))
        run.kill()
        feeder.join()
    return int(dqlm.Tracker.load(state).time)


def trial(folder, kills, seed=1):
    """The steps held after each kill, and whether the final state and rows are the same."""
    values = 50 + np.random.default_rng(seed).normal(size=ROWS).cumsum()
    lines = [b"t,y\n", *(f"{n + 1},{value:.4f}\n".encode() for n, value in enumerate(values))]
    (folder / "data.csv").write_bytes(b"".join(lines))
    held, rng = [0], random.Random(seed)
    for _ in range(kills):
        held.append(kill_once(folder, lines, held[-1], rng))
    for name in "killed", "calm":
        assert command(arguments(str(folder / "data.csv"), folder, name)) == 0
    states = [(folder / f"{name}.dqlm").read_bytes() for name in ("killed", "calm")]
    rows = [set((folder / f"{name}.csv").read_text().splitlines()) for name in ("killed", "calm")]
    return held[1:], states[0] == states[1], rows[0] >= rows[1]


def revised_trial(folder, weeks, seed=1):
    """A monitor with provisional steps, whose run of each week is killed and then repeated."""
    rng, first = np.random.default_rng(seed), 150
    cases = rng.poisson(60, first + weeks)
    cases[first + 2 :: 7] *= 3

    def run(name):
        state, output = str(folder / f"{name}.dqlm"), str(folder / f"{name}.csv")
        rule = ["--budget", "100", "--provisional", "3", "--train", str(first - 10)]
        return command(["monitor", str(folder / "week.csv"), "--state", state, "-o", output, *rule])

    killed = 0
    for stop in range(first, first + weeks):
        known = [*cases[: stop - 1], rng.binomial(cases[stop - 1], 0.5)]
        (folder / "week.csv").write_text(
            "t,y\n" + "".join(f"{t},{y}\n" for t, y in enumerate(known))
        )
        start = time.perf_counter()
        run("weekly")
        # A fork has its imports, so the kill falls in the work.
        child = multiprocessing.get_context("fork").Process(target=run, args=["revised"])
        child.start()
        child.join(rng.uniform(0, 1.5) * (time.perf_counter() - start))
        child.kill()
        child.join()
        killed += child.exitcode < 0
        assert run("revised") in (0, 3)
    names = "revised", "weekly"
    states = [(folder / f"{name}.dqlm").read_bytes() for name in names]
    rows = [set((folder / f"{name}.csv").read_text().splitlines()) for name in names]
    return killed, len(rows[1]) - 1, states[0] == states[1], rows[0] == rows[1]


def main():
    kills = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    with tempfile.TemporaryDirectory() as folder:
        held, same, complete = trial(Path(folder), kills)
        revised = revised_trial(Path(folder), 2 * kills)
    print("| Kills | States that loaded | Had moved on | Same final bytes | Every row written |")
    print("|---" * 5 + "|")
    print(f"| {kills} | {len(held)} | {(np.diff([0, *held]) > 0).sum()} | {same} | {complete} |")
    print("\n| Monitors killed in their run | Alerts | Same final bytes | Same alerts |")
    print(f"{'|---' * 4}|\n| {' | '.join(map(str, revised))} |")


if __name__ == "__main__":
    main()
