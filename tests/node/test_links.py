"""Links work with no coordinator, agent or experiment. All of it is on loopback."""

import asyncio
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest

from lossnet.methods.catalogue import METHODS
from lossnet.node.mesh import Mesh
from lossnet.node.net.channel import Keys
from lossnet.node.net.links import Direct, Links
from lossnet.optim.objectives import Average
from lossnet.protocol import messages
from lossnet.protocol.framing import Decoder, PeerError, head
from lossnet.protocol.specs import Address, EdgeSpec, NodeSpec, Settings

KEYS, HOST = Keys(b"a secret for this test"), "127.0.0.1"


class Recorder:
    max_header, max_body = 16, 64

    def __init__(self):
        self.events = asyncio.Queue()

    def opened(self, connection):
        self.say = lambda text: connection.transport.write(head(0, len(text)) + text)
        self.events.put_nowait("opened")

    def on_frame(self, header, body):
        self.events.put_nowait(bytes(body))

    def closed(self, why):
        self.events.put_nowait("closed")

    async def next(self, count=1):
        async with asyncio.timeout(30):
            return [await self.events.get() for _ in range(count)]


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


async def test_the_life_of_a_link_on_a_fixed_port():
    descriptors, port, log = psutil.Process().num_fds(), free_port(), asyncio.Queue()
    caller, near, far = Links(KEYS, None, print), Recorder(), Recorder()
    caller.add((5, 9), near, Direct(HOST, port, KEYS))  # before anybody listens
    listener = Links(KEYS, (HOST, port), log.put_nowait)
    assert "no edge 9-5" in await log.get()
    listener.add((9, 5), far)
    assert await far.next() == ["opened"] and (listener.port, caller.port) == (port, None)
    far.say(b"hello")
    while (event := await near.next()) != [b"hello"]:
        assert event in (["opened"], ["closed"])  # the calls that were refused

    listener.sever((9, 5), "a test")
    assert await near.next(2) == await far.next(2) == ["closed", "opened"]

    listener.close()
    assert await far.next() == await near.next() == ["closed"]
    listener = Links(KEYS, (HOST, port), print)
    listener.add((9, 5), far)
    assert await far.next() == await near.next() == ["opened"]

    caller.drop((5, 9))
    assert await far.next() == await near.next() == ["closed"]
    listener.close(), caller.close()
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        assert not (await asyncio.wait(others, timeout=30))[1]
    await asyncio.sleep(0)
    assert psutil.Process().num_fds() == descriptors


def test_links_import_nothing_of_an_experiment():
    code = "import sys, lossnet.node.net.links, lossnet.node.net.trunks; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    ours = {name for name in modules if name.startswith("lossnet.")}
    layers = "lossnet.node.net", "lossnet.protocol", "lossnet.optim"
    assert {name for name in ours if not name.startswith(layers)} == {"lossnet.node"}


@pytest.mark.parametrize("name", messages.NUMBER_TYPES)
def test_vectors_travel_in_the_links_number_type(name):
    numbers = messages.NUMBER_TYPES[name]
    vector = np.arange(3000).astype(numbers)
    for payload in (vector, vector[:3], (vector, 0.1, vector[:6].reshape(2, 3))):
        sent, dim = (messages.ROUND, 1, 1.0, payload), 3 if len(payload) == 3 else 3000
        frame = messages.encode(sent, numbers)
        data = frame if isinstance(frame, bytes) else b"".join(frame)
        assert len(data) == messages.frame_size(sent, numbers.itemsize)
        (parts,) = Decoder(256, 1 << 16).feed(data)
        received = messages.decode(*parts, dim, False, True, numbers=numbers)
        np.testing.assert_equal(received, sent)
        assert (received[3][0] if type(payload) is tuple else received[3]).dtype == numbers
    other = messages.NUMBER_TYPES["float32" if name == "float64" else "float64"]
    with pytest.raises(PeerError, match="wrong shape"):
        messages.decode(*parts, dim, False, True, numbers=other)


async def test_agents_exchange_float32_on_sockets():
    mesh, heard = Mesh(Settings(numbers="float32"), KEYS, HOST, print), asyncio.Queue()
    for k in (0, 1):
        spec = NodeSpec(k, str(k), [EdgeSpec(0, 1 - k)])
        agent = mesh.add(spec, Average(np.ones(1000), 1.0), METHODS["cdm"])
        agent.receive = lambda now, edge, message: heard.put_nowait(message[3])
    mesh.home = {0: 0, 1: 0}
    mesh.connect([Address(HOST, mesh.links.port, 0)])
    async with asyncio.timeout(30):
        assert [(await heard.get()).dtype for _ in range(2)] == [np.float32] * 2
    assert 8000 < mesh.bytes < 8100
    mesh.close()
