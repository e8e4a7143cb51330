"""A real Dask cluster that listens only on this machine, and a way to lose one of its workers."""

import os

import pytest


@pytest.fixture
def client():
    """A new cluster for each test, since Dask does not always replace a worker that was killed."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def lose_a_worker(client, marker, chunk=3):
    """The worker that begins that chunk of the cluster's makes the marker file, and ends."""
    from distributed import WorkerPlugin

    (begun := marker.with_suffix(".begun")).mkdir()

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **details):
            if finish != "executing" or "run" not in key:
                return
            (begun / key).touch()
            if len(os.listdir(begun)) >= chunk:
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(9)

    client.wait_for_workers(2, timeout=120)
    client.register_plugin(DieOnce(), name="die")
