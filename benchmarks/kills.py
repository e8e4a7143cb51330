"""Kill `dqlm track` at random moments, and compare what a rerun ends with to an undisturbed run.

python benchmarks/kills.py [KILLS]
"""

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


def main():
    kills = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    with tempfile.TemporaryDirectory() as folder:
        held, same, complete = trial(Path(folder), kills)
    print("| Kills | States that loaded | Had moved on | Same final bytes | Every row written |")
    print("|---" * 5 + "|")
    print(f"| {kills} | {len(held)} | {(np.diff([0, *held]) > 0).sum()} | {same} | {complete} |")


if __name__ == "__main__":
    main()
