"""Folders of Parquet files, on threads and on a real Dask cluster."""

import os
import sys

import clusters
import pandas as pd
import pytest
from fitting import expecting
from pandas.testing import assert_frame_equal
from panels import sales

import dqlm
from dqlm.cli import main

client = clusters.client
LEVEL = dqlm.Model(dqlm.Trend())
DATA = sales([1, *range(20, 43)])


@pytest.fixture
def folder(tmp_path):
    (path := tmp_path / "sales").mkdir()
    for n, part in DATA.groupby((DATA["unique_id"].astype(int) - 1) // 4):
        part.to_parquet(path / f"part.{n}.parquet")
    return path


@pytest.fixture(scope="module")
def local():
    with expecting("23 with warnings"):
        return dqlm.Panel(DATA, threads=1).forecast(LEVEL, 2)


def test_partitions_equal_the_whole_table(folder, local, tmp_path):
    DATA[:0].to_parquet(folder / "empty.parquet")
    with expecting("23 with warnings"):
        result = dqlm.Panel(folder).forecast(LEVEL, 2)
    assert_frame_equal(result.to_frame(), local.to_frame())
    assert_frame_equal(result.status(), local.status())
    with expecting("23 with warnings"):
        dqlm.Panel(folder).forecast(LEVEL, 2, output=tmp_path / "out")
    assert_frame_equal(pd.read_parquet(tmp_path / "out"), local.to_frame())
    assert (tmp_path / "out" / "_SUCCESS").exists()


def test_ids_may_be_in_the_names_of_folders(tmp_path):
    data = sales([20, 20])
    for half in (data[::2], data[1::2]):
        half.to_parquet(tmp_path, partition_cols=["unique_id"], index=False)
    expected = dqlm.Panel(data).forecast(LEVEL, 2).to_frame()
    assert_frame_equal(dqlm.Panel(tmp_path).forecast(LEVEL, 2).to_frame(), expected)


def test_a_split_series_and_a_damaged_file_fail_alone(folder):
    DATA[DATA["unique_id"] == "002"][:3].to_parquet(folder / "stray.parquet")
    (folder / "damaged.parquet").write_bytes(b"PAR1 and no more")
    with expecting("2 failed"):
        result = dqlm.Panel(folder).forecast(LEVEL, 1)
    failed = result.status().query("status == 'failed'").set_index("id")["reason"]
    assert list(failed.index) == ["damaged.parquet", "002"]
    assert "several partitions" in failed["002"]
    assert set(result.to_frame()["id"]) == set(DATA["unique_id"]) - {"002"}


@pytest.mark.parametrize("output", ["sales", "sales/out", "sales/part.0.parquet", "."])
def test_no_output_lands_on_the_input_or_among_other_files(folder, output):
    with pytest.raises(dqlm.InputError, match="output"):
        dqlm.Panel(folder).forecast(LEVEL, 1, output=folder.parent / output)


def test_the_cluster_listens_only_on_this_machine(client):
    import psutil

    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_a_dask_run_equals_the_local_run_though_a_worker_is_killed(client, local, folder, tmp_path):
    def check(source, output):
        options = ["--trend", "1", "--horizon", "2", "--scheduler", client.scheduler.address]
        status = output.with_suffix(".status.parquet")
        files = ["-o", str(output), "--status", str(status)]
        assert main(["forecast", str(source), *options, *files]) == 0
        assert_frame_equal(pd.read_parquet(output), local.to_frame(), check_exact=True)
        assert_frame_equal(pd.read_parquet(status), local.status())

    DATA.to_csv(tmp_path / "sales.csv", index=False)
    check(tmp_path / "sales.csv", tmp_path / "whole.parquet")
    clusters.lose_a_worker(client, marker := tmp_path / "killed")
    check(folder, tmp_path / "parts")
    assert marker.exists()


# Six partitions are sampled, and then they are forecast.
@pytest.mark.parametrize("chunk", [3, 9], ids=["sampling", "forecasting"])
def test_a_worker_killed_in_any_pooled_pass_changes_nothing(client, tmp_path, chunk):
    data, options = sales([24] * 6), {"model": LEVEL, "horizon": 2, "pool": True, "totals": True}
    data.to_parquet(folder := tmp_path / "sales", partition_cols=["unique_id"], index=False)
    expected = dqlm.Panel(data, threads=1).forecast(**options)
    clusters.lose_a_worker(client, marker := tmp_path / "killed", chunk)
    found = dqlm.Panel(folder, executor=client.get_executor(pure=False)).forecast(**options)
    assert marker.exists()
    assert len(os.listdir(marker.with_suffix(".begun"))) == 12
    assert_frame_equal(found.to_frame(), expected.to_frame(), check_exact=True)
    assert_frame_equal(found.status(), expected.status())


def test_without_dask_the_error_names_the_extra(folder, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["fit", str(folder), "--scheduler", "tcp://127.0.0.1:0"]) == 2
    assert "dqlm[dask]" in capsys.readouterr().err
