"""Dask clusters that are not simply up. Everything binds to loopback."""

import asyncio
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from distributed.core import Status
from helpers import assert_solved

import lossnet
from lossnet.coordinator.cluster.launchers.dask import own_address

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")
WHERE = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
QUICK = {"graph": "cycle:4", "time_unit": 0, "startup_timeout": 40}


@contextmanager
def empty_cluster():
    with (
        LocalCluster(0, threads_per_worker=1, local_directory="dask", **WHERE) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


def test_an_adaptive_cluster_is_woken():
    with empty_cluster() as (cluster, client):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert lossnet.run(**QUICK, dask=client).converged


def test_late_workers_are_awaited_paused_ones_left_out_and_uploads_found():
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status.paused

    Path("kept").mkdir()
    Path("kept/centres.py").write_text("def of(node): return node.index")
    Path("own.py").write_text(
        "class Pull:\n    sigma = L = 1\n    def grad(self, x): return x - self.centre\n"
        "    def __init__(self, node): self.centre = __import__('centres').of(node)"
    )
    with empty_cluster() as (cluster, client), pytest.MonkeyPatch.context() as patch:
        cluster.scale(1)
        client.wait_for_workers(1)
        cluster.scale(2)
        assert len(lossnet.run(**QUICK, dask=client).workers) == 2
        client.upload_file("kept/centres.py")
        patch.syspath_prepend("kept")
        client.run(pause, workers=list(client.nthreads())[:1])
        client.submit(int).result()
        result = lossnet.run(**QUICK, dask=client, problem="own.py:Pull", tol=1e-12)
    assert_solved(result, [1.5])
    assert len(result.workers) == 1


@pytest.mark.asyncio
async def test_an_asynchronous_client_is_told_to_use_a_thread():
    async with (
        LocalCluster(
            1, threads_per_worker=1, local_directory="dask", asynchronous=True, **WHERE
        ) as cluster,
        Client(cluster, asynchronous=True) as client,
    ):
        with pytest.raises(lossnet.InputError, match="to_thread"):
            lossnet.run(**QUICK, dask=client)
        assert (await asyncio.to_thread(lossnet.run, **QUICK, dask=client)).converged


def test_a_contact_address_that_is_not_ours_is_not_bound(monkeypatch):
    assert own_address("127.0.0.1", "127.0.0.2") == "127.0.0.1"

    def refuse(self, address):
        raise OSError("Cannot assign requested address")

    monkeypatch.setattr("socket.socket.bind", refuse)
    assert own_address("127.0.0.1", "127.0.0.2") == "127.0.0.2"
