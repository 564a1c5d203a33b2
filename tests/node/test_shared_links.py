"""Edges that share a connection: on real workers, and lane by lane."""

import asyncio
import json
import os
import resource
import signal

import numpy as np
import psutil
import pytest
import uvloop
from common import ridge_case, run
from helpers import assert_solved, background, cli, gossiping

import lossnet
from lossnet.node.net.channel import Keys, Listener, dial
from lossnet.node.net.trunk import Trunk
from lossnet.protocol.framing import head

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")


@pytest.mark.parametrize("method", ["cacdm", "admm", "nids", "asy-sonata"])
@pytest.mark.parametrize("tls", ["on", "off"])
def test_every_schedule_is_exact_through_resets_and_cuts(method, tls):
    options, optimum = ridge_case()
    faults = ["drop:p=0.01", "cut:edge=0-1,at=5,back=60", "freeze:node=4,at=20,back=50"]
    result = run(
        graph="grid:2x3",
        **options,
        method=method,
        links="shared",
        tls=tls,
        workers=3,
        time_unit=0,
        fault=faults,
    )
    assert_solved(result, optimum)


def test_long_vectors_pass_through_resets_and_a_crash():
    values = np.random.default_rng(0).normal(size=(6, 30_000))
    faults = ["drop:p=0.01", "crash:node=2,at=20,back=60"]
    result = run(
        graph="cycle:6",
        data=values,
        method="overlap",
        links="shared",
        time_unit=0,
        tol=1e-12,
        fault=faults,
    )
    assert_solved(result, values.mean(axis=0))


def test_a_killed_worker_is_replaced_and_workers_hold_few_sockets():
    flags = (
        "--graph",
        "grid:6x6",
        "--links",
        "shared",
        "--workers",
        2,
        "--time-unit",
        "20ms",
        "--tol",
        1e-12,
    )
    with background("run", *flags, "--out", "out") as process:
        first, _ = (worker["pid"] for worker in gossiping("out"))
        # The coordinator, the other worker, both ends of its own link, and the listener.
        assert len(psutil.Process(first).net_connections()) == 5
        os.kill(first, signal.SIGKILL)
        process.wait(60)
    assert_solved(result := lossnet.load("out"), [1 / 36], 1e-4)
    assert result.restarts == 1


def test_auto_shares_when_descriptors_run_out_and_says_so():
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))

    flags = "run", "--graph", "complete:60", "--workers", 2, "--time-unit", 0, "--json"
    result = json.loads(cli(*flags, preexec_fn=limit).stdout)
    assert result["status"] == "converged" and "shared links" in result["warnings"][0]
    refused = cli(*flags, "--links", "edge", preexec_fn=limit)
    assert refused.returncode == 2 and "--links shared" in refused.stderr


def on_uvloop(test):
    """As in a worker. Some versions of asyncio's own loop skip flow control in `writelines`."""
    return lambda: uvloop.run(test())


async def pair(events):
    """A trunk to a listener of the test's own, and two lanes on it."""
    keys, trunks, lanes = Keys(b"a secret for this test"), [], []

    def answer(lane):
        name = lane.claim[0]
        lane.serve(
            lambda _, body: events.append((name, len(body))),
            lambda why: events.append((name, why)),
            16,
            1 << 24,
        )

    def opened(channel):
        trunks.append(Trunk(channel, answer, lambda why: events.append(("trunk", why))))

    listener = Listener("127.0.0.1", 0, keys, opened, print)
    assert await dial("127.0.0.1", listener.port, keys, (0,), opened) is None
    listener.close()
    near = next(trunk for trunk in trunks if trunk.channel.greeting.calling)
    for name in range(2):
        assert await near.open((name,), lanes.append) is None
    return near, lanes


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.001)


@on_uvloop
async def test_a_long_message_keeps_its_lanes_order_and_holds_up_no_other():
    trunk, (first, second) = await pair(events := [])
    first.writelines([head(0, 1 << 24), bytes(1 << 24)])
    first.write(head(0, 1) + b"a")
    await asyncio.sleep(0)
    second.write(head(0, 2) + b"bb")
    await until(lambda: len(events) == 3)
    assert events == [(1, 2), (0, 1 << 24), (0, 1)]
    trunk.channel.close("done")


@on_uvloop
async def test_an_oversized_frame_costs_its_lane_and_a_wrong_index_the_trunk():
    trunk, (first, second) = await pair(events := [])
    first.write(head(0, 1 << 25))
    second.write(head(0, 1) + b"a")
    await until(lambda: first.closed)
    assert "oversized" in events[0][1] and events[1] == (1, 1) and not second.closed
    trunk.channel.transport.write(head([3, 0, 99], 1) + b"a")
    await until(lambda: second.closed)
    assert "does not match its index" in events[2][1]
