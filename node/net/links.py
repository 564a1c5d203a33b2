"""The TCP driver: a connection or a lane for each edge, made again with backoff when it is lost."""

import asyncio
from collections.abc import Callable
from random import Random
from time import monotonic

from ...protocol import messages
from ...protocol.framing import Body, PeerError
from ...protocol.lanes import UNFRAMED
from ...protocol.messages import Message, decode, encode, frame_size
from ...protocol.specs import Address, Settings
from ..host import Host
from ..schedules.agent import Agent, Alarm, Edge
from .channel import Channel, Keys, Listener, dial
from .timers import Clock, Timers
from .trunk import Lane
from .trunks import FIRST_RETRY, LAST_RETRY, Trunks

MAX_BACKLOG = 1 << 16  # bytes
MAX_DIALS = 64  # at once, to each worker
MAX_LANE_DIALS = 256  # a semaphore takes time in proportion to those that it has just let in


class Link:
    """One end of an edge's connection."""

    __slots__ = (
        "agent",
        "channel",
        "clock",
        "coded",
        "dim",
        "edge",
        "mesh",
        "scalar",
        "several",
        "transport",
    )

    def __init__(self, mesh: "Mesh", agent: Agent, edge: Edge, channel: Channel | Lane) -> None:
        self.mesh, self.agent, self.edge, self.channel = mesh, agent, edge, channel
        self.clock = mesh.clock
        self.transport = channel.transport
        self.dim = agent.method.node.objective.dim
        self.scalar = type(agent.method.node.zero) is float
        longest = agent.method.longest()
        self.several = longest is not None
        self.coded = agent.compressor is not None
        most = 8 * ((longest or self.dim) + self.coded * agent.method.vectors)
        channel.serve(self.on_frame, self.on_close, messages.MAX_HEADER, most)

    def send(self, message: Message) -> None:
        mesh = self.mesh
        mesh.messages += 1
        if mesh.conditions.drop and mesh.rng.random() < mesh.conditions.drop:
            # The sender goes on as if the message had left, until it hears of the reset.
            self.transport.abort()
            return
        if self.agent.lossy and self.transport.get_write_buffer_size() > MAX_BACKLOG:
            return
        frame = encode(message)
        try:
            if isinstance(frame, bytes):
                mesh.bytes += len(frame)
                self.transport.write(frame)
            else:
                mesh.bytes += sum(map(len, frame))
                self.transport.writelines(frame)
        except RuntimeError:
            # uvloop refuses writes between a reset and its call of connection_lost.
            if not self.transport.is_closing():
                raise

    def on_frame(self, header: bytes, body: Body) -> None:
        message = decode(header, body, self.dim, self.scalar, self.several, self.coded)
        clock = self.clock
        self.agent.receive((monotonic() - clock.origin) * clock.rate, self.edge, message)

    def on_close(self, why: str) -> None:
        self.mesh.lose(self, why)


class SharedLink(Link):
    """The same on a lane, where a message with no array needs no frame of its own."""

    __slots__ = ("lane", "shapes")

    def __init__(self, mesh: "Mesh", agent: Agent, edge: Edge, lane: Lane) -> None:
        super().__init__(mesh, agent, edge, lane)
        self.lane, lane.on_message = lane, self.on_message
        self.shapes = UNFRAMED[self.scalar]

    def send(self, message: Message) -> None:
        kind, _, _, vector = message
        mesh, lane = self.mesh, self.lane
        if (
            type(vector) is not self.shapes[kind][1]
            or lane.backlog is not None
            or self.agent.lossy
            or mesh.conditions.drop
        ):
            super().send(message)
        elif not lane.closed:
            mesh.messages += 1
            mesh.bytes += frame_size(message)
            lane.trunk.send(lane.key, message)

    def on_message(self, message: Message) -> None:
        kind, _, detail, vector = message
        if (type(detail), type(vector)) != self.shapes[kind]:
            raise PeerError(f"malformed message {message!r:.80}")
        clock = self.clock
        self.agent.receive((monotonic() - clock.origin) * clock.rate, self.edge, message)


class Mesh(Host):
    """A worker's agents on real sockets. The lower node of an edge dials."""

    def __init__(
        self, settings: Settings, keys: Keys, bind: str, log: Callable[[str], None]
    ) -> None:
        super().__init__(settings)
        self.keys, self.log = keys, log
        self.clock = Clock()
        self.timers, self.chores = Timers(self.clock), Timers(self.clock)
        if settings.adaptive:
            self.timers.poll = 80e-6  # flat out, a message will almost surely come first
        self.set = self.timers.set  # type: ignore[method-assign]
        self.rng = Random(f"{settings.seed}/drop")
        self.generation = 0  # how often the run has started over
        self.incarnation = 0
        self.book: list[Address] = []
        self.home: dict[int, int] = {}  # the worker of each neighbour
        self.links: dict[Edge, Link] = {}
        self.failures: dict[Edge, str] = {}
        self._by_nodes: dict[tuple[int, int], tuple[Agent, Edge]] = {}
        self._dialling: dict[Edge, asyncio.Task[None]] = {}
        self._slots: list[asyncio.Semaphore] = []
        self.trunks: Trunks | None = None  # if its edges share connections
        self.listener = Listener(bind, 0, keys, self._greeted, log)

    def share_links(self, worker: int) -> None:
        self.trunks = Trunks(worker, self.keys, self._answer)

    def time(self) -> float:
        return self.clock.now()

    def chore(self, task: Callable[[float], None], at: float) -> None:
        self.chores.set(Alarm(task), at)

    def connect(self, book: list[Address]) -> None:
        """Take the workers' addresses, and leave the links of any worker that was replaced."""
        old, self.book = self.book or book, book
        most = MAX_LANE_DIALS if self.trunks else MAX_DIALS
        self._slots = self._slots or [asyncio.Semaphore(most) for _ in book]
        if self.trunks:
            self.trunks.connect(book, set(self.home.values()))
        for agent in self.agents.values():
            for edge in agent.edges:
                self._by_nodes[agent.index, edge.peer] = agent, edge
                if old[self.home[edge.peer]] != book[self.home[edge.peer]]:
                    self.upsets += 1
                    self.sever(agent, edge, self.clock.now(), "its worker was replaced")
                self._redial(agent, edge)

    def sever(self, agent: Agent, edge: Edge, now: float, why: str) -> None:
        if (link := self.links.get(edge)) is not None:
            link.channel.close(why)

    def congested(self, agent: Agent) -> bool:
        links = filter(None, map(self.links.get, agent.edges))
        return any(link.transport.get_write_buffer_size() > MAX_BACKLOG for link in links)

    def lose(self, link: Link, why: str) -> None:
        agent, edge = link.agent, link.edge
        del self.links[edge]
        if self.running and not self.conditions.drop:
            self.log(f"link {agent.index}-{edge.peer} lost: {why}")
        agent.link_down(self.clock.now(), edge)
        self._redial(agent, edge)

    def _redial(self, agent: Agent, edge: Edge) -> None:
        if agent.index < edge.peer and edge not in self.links and edge not in self._dialling:
            self._dialling[edge] = asyncio.create_task(self._dial(agent, edge))

    async def _dial(self, agent: Agent, edge: Edge) -> None:
        wait = FIRST_RETRY
        worker = self.home[edge.peer]
        while edge not in self.links:
            if self.conditions.allows(agent.index, edge.peer):
                async with self._slots[worker]:
                    host, port, theirs = self.book[worker]
                    claim = agent.index, edge.peer, self.generation, self.incarnation, theirs
                    if self.trunks:
                        why = await self.trunks.open(worker, claim, self._dialled)
                    else:
                        why = await dial(host, port, self.keys, claim, self._dialled)
                if why is not None:
                    self.failures[edge] = f"{host}:{port}: {why}"
            if edge not in self.links:
                await asyncio.sleep(wait * self.rng.uniform(1, 1.5))
                wait = min(2 * wait, LAST_RETRY)
        self.failures.pop(edge, None)
        del self._dialling[edge]

    def _dialled(self, channel: Channel | Lane) -> None:
        own, peer, generation, mine, theirs = channel.claim
        self._attach(channel, own, peer, (generation, mine, theirs))

    def _greeted(self, channel: Channel) -> None:
        if self.trunks is None:
            self._answer(channel)
        elif len(channel.claim) != 4:
            raise PeerError("its claim names no pair of workers")
        elif self.book:
            self.trunks.accept(channel)
        else:
            channel.transport.abort()  # the caller has the addresses first, and will call again

    def _answer(self, channel: Channel | Lane) -> None:
        if len(channel.claim) != 5:
            raise PeerError("its claim names no edge")
        peer, own, generation, theirs, mine = channel.claim
        self._attach(channel, own, peer, (generation, mine, theirs))

    def _attach(self, channel: Channel | Lane, own: int, peer: int, era: tuple[int, ...]) -> None:
        if not self.book:
            channel.transport.abort()  # the caller has the addresses first, and will call again
            return
        if (own, peer) not in self._by_nodes:
            raise PeerError(f"this worker has no edge {own}-{peer}")
        # A worker that was replaced may still run somewhere, and must not speak for its nodes.
        if era != (self.generation, self.incarnation, self.book[self.home[peer]].incarnation):
            raise PeerError(f"edge {own}-{peer}: one end has not yet heard of a restart")
        if not self.conditions.allows(own, peer):
            raise PeerError(f"edge {own}-{peer} is down by an injected fault")
        agent, edge = self._by_nodes[own, peer]
        now = self.clock.now()
        self.sever(agent, edge, now, "the other end connected again")
        self.links[edge] = link = (
            SharedLink(self, agent, edge, channel)
            if isinstance(channel, Lane)
            else Link(self, agent, edge, channel)
        )
        self.link_up(agent, edge, now, link.send)

    def unlinked(self) -> list[tuple[int, int, str]]:
        """The edges that are not ready, with the cause where this end knows it."""
        shared = self.trunks.failures if self.trunks else {}
        return [
            (
                agent.index,
                edge.peer,
                self.failures.get(edge) or shared.get(self.home[edge.peer], ""),
            )
            for agent, edge in self._by_nodes.values()
            if not edge.ready
        ]
