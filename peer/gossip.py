"""One agent of a gossip method, on a peer's links."""

import asyncio
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any

import numpy as np

from ..experiment.plan import Plan
from ..methods.tuning import Tuning
from ..node.agent_link import AgentLink
from ..node.host import Host
from ..node.offload import Offloader
from ..node.schedules.agent import Agent, Alarm, Edge
from ..node.timers import Clock, Timers
from ..optim.objectives import Objective
from ..optim.vectors import Array
from ..protocol.framing import Decoder, PeerError
from ..protocol.peers import MAX_BODY, Gossip, WaveId
from .switchboard import Switchboard


class Lane:
    """An edge, inside the link to that neighbour. A reset begins a new session."""

    def __init__(self, host: "PeerHost", edge: Edge, life: int) -> None:
        self.host, self.edge, self.life = host, edge, life
        self.link, self.session = AgentLink(host, host.agent, edge), 0

    def write(self, frame: bytes) -> None:
        if link := self.host.board.links.get(self.life):
            link.send(Gossip(self.host.wave, self.session, frame))

    def writelines(self, parts: Any) -> None:
        self.write(b"".join(parts))

    def begin(self, session: int) -> None:
        if self.session:
            self.link.closed("reset")
        self.session, self.link.transport = session, self
        self.host.link_up(self.host.agent, self.edge, self.host.time(), self.link.send)

    def take(self, message: Gossip) -> None:
        if message.session > self.session:
            self.begin(message.session)
        try:
            for frame in (
                Decoder(256, MAX_BODY).feed(message.frame)
                if message.session == self.session
                else ()
            ):
                self.link.on_frame(*frame)
        except PeerError:
            self.begin(self.session + 1)


class PeerHost(Host):
    """A unit is a millisecond. It has no deadlines: the group notices who is lost, and begins again."""

    def __init__(
        self,
        board: Switchboard,
        plan: Plan,
        index: int,
        f: Objective,
        lives: list[int],
        wave: WaveId,
    ) -> None:
        super().__init__(plan.settings)
        self.board, self.plan, self.wave, self.nodes = board, plan, wave, np.array([index])
        self.clock = Clock()
        self.clock.origin, self.clock.rate = monotonic(), 1e3
        self.timers = Timers(self.clock)
        self.agent = self.add(plan.specs[index], f, plan.method)
        self.agent.offload = self.offloader = Offloader(self.clock.now, 0.0, 0.02)
        self.lanes = {lives[e.peer]: Lane(self, e, lives[e.peer]) for e in self.agent.edges}
        self.broken = False  # a link of its graph has closed

    def set(self, alarm: Alarm, at: float) -> None:
        if not self.broken:
            self.timers.set(alarm, at)

    def time(self) -> float:
        return self.clock.now()

    def loses_message(self) -> bool:
        return False

    def link_down(self, agent: Agent, edge: Edge, why: str) -> None:
        agent.link_down(self.time(), edge)

    def sever(self, agent: Agent, edge: Edge, now: float, why: str) -> None:
        lane = next(lane for lane in self.lanes.values() if lane.edge is edge)
        if self.overflow is None:
            lane.begin(lane.session + 1)

    def take_tuning(self, tuning: Tuning) -> None:
        self.tune(tuning.for_host(self.nodes, self.plan.ends(self.nodes)))

    def listen(self) -> None:
        self.board.on_gossip, self.board.on_lost = self._take, self._lose
        self.broken = not self.lanes.keys() <= self.board.links.keys()

    def go(self) -> None:
        """Once all neighbours listen."""
        for lane in self.lanes.values():
            if not lane.session:
                lane.begin(1)
        self.launch(self.time())

    def _take(self, life: int, message: Gossip) -> None:
        if message.wave == self.wave and life in self.lanes and not self.broken:
            self.lanes[life].take(message)

    def _lose(self, life: int) -> None:
        self.broken |= life in self.lanes

    async def work(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """In turn with the agent's own, since an objective need not be thread-safe."""
        return await self.offloader.submit(function, argument)

    async def estimate(self) -> Array:
        read = partial(self.agent.sampler.estimate, with_gradient=False)
        return np.atleast_1d((await self.work(read, self.agent.snapshot(self.time())))[0])

    async def close(self) -> None:
        self.broken = True
        self.pause(self.time())
        for lane in self.lanes.values():
            self.agent.link_down(self.time(), lane.edge)
        self.timers.close()
        self.board.on_gossip, self.board.on_lost = lambda life, message: None, lambda life: None
        while not self.offloader.idle:
            await asyncio.sleep(0.002)
