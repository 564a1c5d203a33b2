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
from lossnet.methods.catalogue import METHODS
from lossnet.node.mesh import Mesh
from lossnet.node.net.channel import Keys, Listener, dial
from lossnet.node.net.trunk import Trunk
from lossnet.optim.objectives import Average
from lossnet.protocol.framing import PeerError, head
from lossnet.protocol.lanes import DATA, index_head, read_index
from lossnet.protocol.messages import BUSY, COMMIT, LEDGER, OFFER, REQUEST, encode
from lossnet.protocol.specs import Address, EdgeSpec, NodeSpec, Settings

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


@pytest.mark.parametrize("method", ["cacdm", "overlap", "sync"])
def test_scalars_pass_unframed_and_are_counted_as_frames(method):
    values = np.arange(6.0)[:, None]
    options = {"graph": "cycle:6", "data": values, "method": method, "tol": 1e-12}
    shared = run(
        **options, links="shared", workers=2, time_unit=0, fault="cut:edge=0-1,at=3,back=9"
    )
    assert_solved(shared, [2.5])
    # The shortest frame is BUSY, and the longest a COMMIT with two gains.
    assert 12 * shared.messages < shared.bytes < 42 * shared.messages


@pytest.mark.parametrize("links", ["edge", "shared"])
def test_long_vectors_pass_through_tls(links):
    values = np.random.default_rng(0).normal(size=(3, 50_000))
    result = run(graph="cycle:3", data=values, links=links, tls="on", time_unit=0, tol=1e-12)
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


def test_auto_shares_when_ports_run_out(monkeypatch):
    monkeypatch.setattr("lossnet.coordinator.cluster.link_choice._ports", lambda: 20)
    options = {"graph": "complete:8", "workers": 1, "time_unit": 0}
    with pytest.warns(match="28 connections to one worker need a port each"):
        assert lossnet.run(**options).converged
    with pytest.raises(lossnet.InputError, match="--links shared"):
        lossnet.run(**options, links="edge")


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
    trunk.channel.transport.write(head([(3, (DATA, 99, None, None))], 1) + b"a")
    await until(lambda: second.closed)
    assert "does not match its index" in events[2][1]


def test_an_index_keeps_its_messages():
    index = [(1, (COMMIT, 7, (1.0, np.float64(2.5)), -0.25)), (4, (BUSY, 0, None, None))]
    assert read_index(index_head(index, 0)[8:]) == index


@pytest.mark.parametrize(
    "message",
    [
        (REQUEST, 0, np.nan, None),
        (REQUEST, 0, np.inf, None),
        (REQUEST, 0, -1.0, None),
        (REQUEST, -1, 1.0, None),
        (COMMIT, 0, (np.nan,), 1.0),
        (COMMIT, 0, (1.0,), b"bytes"),
        (BUSY, 0, None),
    ],
)
def test_an_index_is_held_to_what_a_frame_is(message):
    with pytest.raises(PeerError, match="malformed"):
        read_index(head([(1, message)])[8:])


@pytest.mark.parametrize(
    ("dim", "message"),
    [
        (3, (OFFER, 0, 1.0, 1.0)),
        (1, (OFFER, 0, 1.0, None)),
        (1, (REQUEST, 0, (1.0,), None)),
        (1, (LEDGER, 9, 1.0, 1.0)),
    ],
)
async def test_an_unframed_message_of_the_wrong_shape_costs_its_lane(dim, message):
    log, keys, trunks, lanes = [], Keys(b"ours"), [], []
    mesh = Mesh(Settings(), keys, "127.0.0.1", log.append)
    mesh.share_links(1)
    agent = mesh.add(NodeSpec(1, "1", [EdgeSpec(0, 0)]), Average(np.ones(dim), 1.0), METHODS["cdm"])
    mesh.home, mesh.running = {0: 0}, True
    mesh.connect([Address("127.0.0.1", mesh.links.port, 0)] * 2)

    def opened(channel):
        trunks.append(Trunk(channel, print, print))

    def attach(lane):
        lane.serve(lambda *frame: None, print, 128, 24)
        lanes.append(lane)

    await dial("127.0.0.1", mesh.links.port, keys, (0, 1, 0, 0), opened)
    await trunks[0].open((0, 1, 0, 0, 0), attach)
    lanes[0].write(encode((LEDGER, 0, 0, np.zeros(dim))))
    trunks[0].send(lanes[0].key, message)
    await until(lambda: lanes[0].closed)
    assert "malformed message" in log[0] and not trunks[0].channel.closed
    assert not np.any(agent.method.conserved())
    trunks[0].channel.close("done")
    mesh.close()
