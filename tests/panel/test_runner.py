"""The runner, with work that needs no model."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from dqlm import InputError
from dqlm.panel.runner import Staged, Workers, run, run_chunk, values
from dqlm.turns import stepping_aside


def invert(id, number):
    if number == 3:
        raise InputError("Not three.")
    return 1 / number, ["Negative."] * (number < 0)


@pytest.mark.parametrize("threads", [1, 2])
def test_every_id_gets_a_status_whatever_goes_wrong(threads):
    items = [("a", 2), ("b", 0), ("c", InputError("Unread.")), ("d", -4), ("e", 3)]
    statuses = []
    chunks = values(run(items, len(items), invert, list, Workers(threads)), statuses)
    assert [pair for chunk in chunks for pair in chunk] == [("a", 0.5), ("d", -0.25)]
    assert [each.status for each in statuses] == ["ok", "failed", "failed", "warning", "failed"]
    assert "ZeroDivisionError" in statuses[1].reason
    assert [each.reason for each in statuses[2:]] == ["Unread.", "Negative.", "Not three."]


def test_a_fault_at_any_stage_costs_only_its_own_series():
    sizes = []

    def together(numbers):
        sizes.append(len(numbers))
        return [12 / number for number in numbers]

    work = Staged(lambda id, text: int(text), together, invert)
    batch = [("a", "2"), ("b", "x"), ("c", InputError("Unread.")), ("d", "4"), ("e", "6")]
    chunk = run_chunk(work, list, batch)
    assert chunk.value == [("a", 1 / 6), ("e", 1 / 2)]
    assert [each.status for each in chunk.statuses] == ["ok", "failed", "failed", "failed", "ok"]
    assert sizes == [3]

    chunk = run_chunk(work, list, [("z", "0"), *batch])
    assert chunk.value == [("a", 1 / 6), ("e", 1 / 2)]
    assert "ZeroDivisionError" in chunk.statuses[0].reason


def test_results_keep_their_order_when_the_first_ends_last():
    second_is_done = Event()

    def task(number):
        if number == 0:
            assert second_is_done.wait(30)
        second_is_done.set()
        return number

    with ThreadPoolExecutor(2) as pool:
        assert list(Workers(2, pool).map(task, range(20))) == list(range(20))


def test_only_a_few_chunks_are_taken_in_ahead_of_the_consumer():
    items = ((str(n), n) for n in range(10, 1_000_010))
    chunks = run(items, 1_000_000, invert, list, Workers(2), most=10)
    next(chunks)
    chunks.close()
    assert next(items)[1] <= 10 + 5 * 10


def test_threads_take_turns_except_in_long_kernels(monkeypatch):
    monkeypatch.setattr("dqlm.panel.runner.cores", lambda: 2)
    monkeypatch.setattr("dqlm.turns.Turn.threads_pay", True)
    inside, meeting = [], threading.Barrier(2, timeout=30)

    def task(item):
        inside.append(item)
        with stepping_aside(1, 4):
            time.sleep(0.01)  # The other thread would come in now, if it could.
        alone = inside == [item]
        inside.remove(item)
        with stepping_aside(1e6, 4):
            meeting.wait()  # Both must be here at once.
        return alone

    assert all(Workers(2).map(task, range(6)))


def test_work_goes_to_threads_only_while_it_has_long_kernels(monkeypatch):
    clock = threading.local()  # Time passes only as each task says.
    monkeypatch.setattr("dqlm.panel.runner.cores", lambda: 2)
    monkeypatch.setattr("dqlm.turns.perf_counter", lambda: getattr(clock, "now", 0.0))

    def task(kernel_seconds):
        clock.now = getattr(clock, "now", 0.0) + 1
        with stepping_aside(1e6, 4):
            clock.now += kernel_seconds
        return threading.current_thread() is not threading.main_thread()

    pooled = list(Workers(2).map(task, [0.05] * 20 + [3] * 20))
    assert pooled[0]
    assert not any(pooled[5:20])
    assert all(pooled[22:])


def test_progress_goes_to_standard_error_and_leaves_the_output_alone(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    for _ in run([("a", 1)], 1, invert, list, Workers(1, progress=True), title="Inverting"):
        print("row")
    captured = capsys.readouterr()
    assert captured.out == "row\n"
    assert "Inverting" in captured.err
