"""Time the parts of an exchange on this machine, for `--time-unit auto`."""

import socket
from collections.abc import Callable
from time import perf_counter

import numpy as np

from ..optim.objectives import Objective
from ..optim.vectors import norm
from ..protocol.framing import Decoder
from ..protocol.messages import OFFER, decode, encode

# A message that wakes an idle loop costs this many times one in a tight loop, agent included.
COLD_MESSAGE = 4.5
# Each end of an exchange passes over its vector this often, the kernel's copies included.
VECTOR_PASSES = 30


def _seconds(task: Callable[[], object], repeats: int) -> float:
    """The median, which a busy machine's pauses leave alone."""
    times = []
    for _ in range(repeats):
        began = perf_counter()
        task()
        times.append(perf_counter() - began)
    return sorted(times)[repeats // 2]


def _accept(server: socket.socket, caller: object) -> socket.socket:
    """Our own connection, and no stranger's that got in first."""
    while (accepted := server.accept())[1] != caller:
        accepted[0].close()
    return accepted[0]


def message_seconds() -> float:
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        _accept(server, near.getsockname()) as far,
    ):
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        decoder = Decoder(128, 8)

        def one() -> None:
            frame = encode((OFFER, 1, 1.0, 1.0))
            assert isinstance(frame, bytes)
            near.send(frame)
            for header, body in decoder.feed(far.recv(256)):
                decode(header, body, 1, True)

        return COLD_MESSAGE * _seconds(one, 101)


def vector_seconds(dim: int) -> float:
    vector = np.ones(dim)
    return VECTOR_PASSES * _seconds(lambda: vector + vector, 7)


def solve_seconds(objective: Objective) -> float:
    """One ∇f* from a nearby point, as early in a run."""
    zero = np.zeros(objective.dim)
    if objective.closed_form and objective.dim < 100:
        return 2e-6
    reach = 0.1 * objective.sigma * (1 + norm(objective.estimate(zero))) / objective.dim**0.5
    duals = iter(reach * np.random.default_rng(0).standard_normal((3, min(objective.dim, 1000))))
    return _seconds(lambda: objective.estimate(np.resize(next(duals), objective.dim)), 3)
