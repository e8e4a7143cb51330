"""A panel is tracked and monitored alike on threads, in processes and on a real Dask cluster."""

import multiprocessing
import pickle
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from pathlib import Path

import clusters
import pytest
from fitting import expecting
from pandas.testing import assert_frame_equal
from panels import sales

import dqlm

client = clusters.client
LEVEL = dqlm.Model(dqlm.Trend())
DATA = sales([30] * 6)
DATA.loc[(DATA.unique_id == "002") & (DATA.ds >= "2017-03"), "y"] += 60
FIRST = DATA[(DATA.ds < "2017") & (DATA.unique_id != "006")]


class Watched(Executor):
    """Does each task at once, after calling `before` with how many there have been."""

    def __init__(self, before=lambda count: None):
        self.sizes, self._before = [], before

    def submit(self, task, item):
        self.sizes.append(len(pickle.dumps((task, item))))
        self._before(len(self.sizes))
        (future := Future()).set_result(task(item))
        return future


def partitioned(data, folder):
    Path(folder).mkdir(exist_ok=True)
    for id, part in data.groupby("unique_id"):
        part.to_parquet(Path(folder, f"{id}.parquet"))
    return folder


def in_python(folder, **workers):
    """Every frame of two rounds of tracking and of monitoring, and the bytes of both states."""
    folder.mkdir()
    tracker = dqlm.PanelTracker(LEVEL, **workers)
    frames = [tracker.update(FIRST)]
    tracker.save(folder / "tracker")
    tracker = dqlm.PanelTracker.load(folder / "tracker", **workers)
    frames += [tracker.update(DATA), tracker.status(), tracker.forecast(2).to_frame()]
    tracker.save(folder / "tracker")
    for data in FIRST, DATA:
        alerts = dqlm.monitor(dqlm.read(data), model=LEVEL, state=folder / "monitor", **workers)
        frames += [alerts.steps(), alerts.to_frame()]
    return frames, [(folder / name).read_bytes() for name in ("tracker", "monitor")]


def test_processes_equal_the_local_run(tmp_path):
    expected, states = in_python(tmp_path / "local", threads=1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found, saved = in_python(tmp_path / "pool", executor=pool, progress=False)
    assert "002" in set(expected[-1].query("kind == 'above'").id)
    assert saved == states
    for pair in zip(found, expected, strict=True):
        assert_frame_equal(*pair, check_exact=True)


def test_dask_equals_the_local_run_though_a_worker_is_lost(cli, client, tmp_path):
    """One cluster serves every command, since its workers take seconds to start."""
    scheduler = f"--scheduler {client.scheduler.address}"

    def check(command, source):
        cli(f"{command} first.csv --trend 1 --state local")
        Path("dask").write_bytes(Path("local").read_bytes())
        expected = cli(f"{command} all.csv --state local --threads 1")
        found = cli(f"{command} {source} --state dask {scheduler}")
        assert (found.code, found.out) == (expected.code, expected.out)
        assert "6 series: 6 ok" in found.err
        assert Path("dask").read_bytes() == Path("local").read_bytes()
        Path("local").unlink()

    FIRST.to_csv("first.csv", index=False)
    DATA.to_csv("all.csv", index=False)
    partitioned(DATA, "all")
    alone = cli(f"track nile --state s {scheduler}")
    assert (alone.code, "--scheduler is for panels" in alone.err) == (2, True)
    check("track --horizon 2", "all")
    check("monitor --table steps", "all")
    clusters.lose_a_worker(client, marker := tmp_path / "killed")
    check("track", "all.csv")
    assert marker.exists()


def test_threads_equal_one_thread(monkeypatch):
    data = sales([30, 200, 200])
    monkeypatch.setattr("dqlm.panel.runner.cores", lambda: 2)
    found, expected = (dqlm.PanelTracker(LEVEL, threads=n).update(data) for n in (2, 1))
    assert_frame_equal(found, expected, check_exact=True)


def test_a_task_carries_only_its_own_series():
    sizes = []
    for count in 1, 6:
        tracker = dqlm.PanelTracker(LEVEL, executor=(executor := Watched()))
        for _ in range(2):
            tracker.update(DATA[: 30 * count])
        tracker.forecast(1)
        sizes.append(max(executor.sizes))
    assert sizes[1] < 1.1 * sizes[0]


def test_a_broken_executor_leaves_every_series_as_it_was():
    def break_once(count):
        if count == 5 + 6:
            raise BrokenExecutor

    calm = dqlm.PanelTracker(LEVEL, threads=1)
    tracker = dqlm.PanelTracker(LEVEL, threads=1, executor=Watched(break_once))
    for each in calm, tracker:
        each.update(FIRST)
    with pytest.raises(BrokenExecutor):
        tracker.update(DATA)
    assert_frame_equal(tracker.update(DATA), calm.update(DATA))


def test_a_series_that_is_split_or_moves_between_partitions_keeps_its_state(tmp_path):
    folder = partitioned(DATA[DATA.unique_id != "004"], tmp_path / "all")
    DATA[:3].to_parquet(folder / "stray.parquet")

    def rewrite(count):  # After the ids have been listed, and before the rows are read
        if count == 5 + 6 + 1:
            DATA[DATA.unique_id.isin(["003", "004"])].to_parquet(folder / "003.parquet")

    tracker = dqlm.PanelTracker(LEVEL, executor=Watched(rewrite))
    tracker.update(FIRST)
    with expecting("2 failed"):
        assert set(tracker.update(folder).id) == {"002", "003", "005", "006"}
    failed = tracker.status().query("status == 'failed'").set_index("id").reason
    assert "several partitions" in failed["001"]
    assert "changed while" in failed["004"]
    assert tracker["001"].time == tracker["004"].time == FIRST.ds.max()


def test_zeros_run_to_the_end_of_a_folder_as_of_a_file(tmp_path):
    data = DATA[(DATA.unique_id != "003") | (DATA.ds < "2017")]
    sources = data, partitioned(data, tmp_path / "parts")
    whole, parts = (dqlm.PanelTracker(LEVEL).update(each, gaps="zero") for each in sources)
    assert whole.query("id == '003'").time.max() == DATA.ds.max()
    assert_frame_equal(parts, whole)


def test_a_folder_is_read_by_the_column_that_the_state_follows(cli):
    data = DATA.rename(columns={"y": "sold"}).assign(price=1.5)
    partitioned(data[data.ds < "2017"], "first")
    assert cli("track first --value sold --trend 1 --state s").code == 0
    found = cli(f"track {partitioned(data, 'all')} --state s").frame
    assert found.observed[::3].tolist() == data.sold[data.ds >= "2017"].tolist()
    assert cli("track all --state s --status all/001.parquet").code == 2


def test_a_forecasts_warning_does_not_hide_a_revision(cli):
    data = DATA[(DATA.unique_id != "003") | (DATA.ds < "2017")]
    data.to_csv("first.csv", index=False)
    revised = (data.unique_id == "003") & (data.ds == "2016-01-01")
    data.assign(y=data.y + revised).to_csv("next.csv", index=False)
    cli("track first.csv --trend 1 --state s")
    cli("track next.csv --state s --horizon 1 --status status.csv")
    (line,) = (line for line in Path("status.csv").read_text().splitlines() if "warning" in line)
    assert line.startswith("003,warning")
    assert "1 revised value" in line
    assert "It ends at" in line
