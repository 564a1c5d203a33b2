"""Workers that Dask or someone else starts. Everything binds to loopback."""

import os
import re
import signal
import socket
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from common import ridge_case
from distributed import Client, LocalCluster
from helpers import (
    EXAMPLES,
    assert_solved,
    background,
    central,
    cli,
    dataset,
    design,
    gone,
    gossiping,
    read,
    ridge_flags,
    wait_for,
)

import lossnet

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")
SECRET = "a secret for these tests only"
ENV = {**os.environ, "LOSSNET_SECRET": SECRET}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scratch = str(tmp_path_factory.mktemp("dask"))
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=scratch, **where
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_ridge_on_dask(client):
    options, optimum = ridge_case()
    result = lossnet.run(graph="grid:2x3", dask=client, **options)
    assert_solved(result, optimum)
    assert len({worker["pid"] for worker in result.workers}) == 2
    wait_for(lambda: all(gone(worker["pid"]) for worker in result.workers))


def test_objects_reach_dask_workers(client):
    class Pull:
        sigma = L = 1.0

        def __init__(self, node):
            self.centre = node.index

        def grad(self, x):
            return x - self.centre

    assert_solved(
        lossnet.run(graph="cycle:5", problem=Pull, dask=client, tol=1e-12, tls="on"), [2.0]
    )


def test_a_lost_coordinator_leaves_nothing_on_dask(client):
    with background(
        "run", "--dask", client.scheduler.address, "--tol", "0", "--out", "out"
    ) as process:
        workers = gossiping("out")
        process.kill()
        wait_for(lambda: all(gone(worker["pid"]) for worker in workers))
    wait_for(lambda: not any(client.processing().values()))


def test_a_lost_dask_worker_is_replaced(client):
    flags, optimum = ridge_flags()
    slow = "--graph", "grid:2x3", "--time-unit", "8ms", "--fault", "slow:node=0,by=1,at=300"
    with background(
        "run", "--dask", client.scheduler.address, *slow, *flags, "--out", "out"
    ) as process:
        supervisor = psutil.Process(gossiping("out", 30)[0]["pid"]).ppid()
        assert supervisor in client.run(os.getpid).values()
        os.kill(supervisor, signal.SIGKILL)
        process.wait(120)
    assert lossnet.load("out").restarts == 1
    assert_solved(lossnet.load("out"), optimum)


@contextmanager
def listening(*flags, env=ENV):
    """A coordinator that waits for two workers, its address, and a way to start one."""
    with ExitStack() as stack:
        run = (
            "run",
            "--graph",
            "grid:2x3",
            "--listen",
            "127.0.0.1:0",
            "--workers",
            "2",
            "--out",
            "out",
        )
        process = stack.enter_context(background(*run, *flags, env=env))
        address = wait_for(lambda: re.search(r"--join (\S+)", read("out/run.log")))[1]

        def join(*more, **how):
            return stack.enter_context(
                background("worker", "--join", address, *more, **{"env": env, **how})
            )

        yield process, join


def test_ridge_through_workers_that_join():
    flags, optimum = ridge_flags()
    private = "--secret-file", "secret"
    with listening(*flags, *private, "--tls", "on", env=os.environ) as (process, join):
        secret = Path("secret").read_bytes().strip()
        assert Path("secret").stat().st_mode & 0o777 == 0o600
        stranger = join(env=ENV)
        assert stranger.wait(60) == 1 and "wrong secret" in stranger.stderr.read()
        workers = join(*private, "--bind", "127.0.0.2"), join(*private)
        assert [p.wait(120) for p in (process, *workers)] == [0, 0, 0]
    result = lossnet.load("out")
    assert_solved(result, optimum)
    assert {worker["address"].split(":")[0] for worker in result.workers} == {
        "127.0.0.1",
        "127.0.0.2",
    }
    assert all(
        w["tls"] and abs(w["clock_offset"]) <= w["clock_uncertainty"] for w in result.workers
    )
    assert not Path("secret").exists()
    assert not any(secret in path.read_bytes() for path in Path("out").iterdir())


def altered(patch):
    """The command of a worker whose world differs from the coordinator's."""
    code = f"""
import os, sys, time, importlib.metadata
{patch}
from lossnet.node.worker import Worker, run_worker
from lossnet.protocol.orders import Boot
host, port = sys.argv[-1].split(":")
run_worker(Worker(Boot((host, int(port)), os.environb[b"LOSSNET_SECRET"], True, 30), None))
"""
    return [sys.executable, "-c", code]


def test_a_clock_that_is_an_hour_ahead_changes_nothing():
    with listening("--tol", "1e-12") as (process, join):
        ahead = (
            "real = time.monotonic; time.monotonic = lambda: real() + 3600; sys.platform = 'other'"
        )
        join(), join(command=altered(f"import numpy, uvloop, msgpack; {ahead}"))
        assert process.wait(120) == 0
    result = lossnet.load("out")
    assert_solved(result, [1 / 6])
    assert max(worker["clock_offset"] for worker in result.workers) == pytest.approx(3600, abs=1)
    assert 0 < result.time_to_tol < 120


def test_another_version_is_named_with_its_host():
    with listening() as (process, join):
        join(), join(command=altered("importlib.metadata.version = lambda name: '0.0.1'"))
        assert process.wait(120) == 1
    message = lossnet.load("out").message
    assert "runs lossnet 0.0.1" in message and socket.gethostname() in message


def test_an_unreachable_peer_is_named_before_gossip():
    with listening() as (process, join):
        for _ in range(2):
            join("--bind", "127.0.0.2", "--advertise", "127.0.0.3")
        assert process.wait(120) == 1
    result = lossnet.load("out")
    assert "cannot reach" in result.message and "127.0.0.3" in result.message
    assert result.exchanges == 0


def test_data_stays_on_its_host():
    path, features, labels = dataset("breast_cancer", 3)
    for node in range(6):
        folder = Path("east" if node % 2 else "west")
        folder.mkdir(exist_ok=True)
        pd.read_csv(path)[node::6].to_csv(folder / f"{node}.csv", index=False)
    flags = "--problem", "logistic", "--data", "{node}.csv", "--target", "target", "--local-data"
    with listening(*flags, "--method", "cacdm", "--tol", "1e-11") as (process, join):
        join(cwd="east"), join(cwd="west")
        assert process.wait(120) == 0
    result, optimum = lossnet.load("out"), central("logistic", design(features), labels)
    assert_solved(result, optimum)
    assert len({node.pid for node in result.nodes[::2]}) == 1
    errors = ((result.iterates - optimum) ** 2).sum(axis=(1, 2))
    assert result.error_is_bound and np.all(
        errors / errors[0] <= result.curve["error"] * (1 + 1e-9)
    )


def test_workers_that_join_read_code_from_their_own_disk():
    huber = "--problem", f"{EXAMPLES}/huber.py:Huber", "--data", EXAMPLES / "outliers.csv"
    with listening(*huber) as (process, join):
        join(), join()
        assert process.wait(120) == 0
    with pytest.raises(lossnet.InputError, match="no Python objects from the network"):
        lossnet.run(listen="127.0.0.1", workers=1, method=type("Rule", (lossnet.UpdateRule,), {}))


def test_a_secret_that_others_can_read_is_refused():
    Path("secret").write_text(SECRET)
    Path("secret").chmod(0o644)
    done = cli("run", "--listen", "127.0.0.1", "--workers", "1", "--secret-file", "secret")
    assert done.returncode == 2 and "chmod 600" in done.stderr


@pytest.mark.usefixtures("no_figures")
def test_simulations_on_dask_give_the_same_results(client):
    options = {"graph": "cycle:5", "methods": "sync,cdm", "seeds": 2, "simulate": True}
    assert (
        lossnet.compare(**options, dask=client).summary
        == lossnet.compare(**options, jobs=1).summary
    )
