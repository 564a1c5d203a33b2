"""What all agents share. The core has no clock or socket: drivers pass `now`, in units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from random import Random
from typing import Protocol

from ...optim.objectives import Objective
from ...optim.rules import Pair, UpdateRule
from ...optim.vectors import Vector
from ...protocol.control import Note
from ...protocol.faults import Fault
from ...protocol.ledger import Entry
from ...protocol.messages import Message

Send = Callable[[Message], None]
Solved = Callable[[float, Vector], None]


@dataclass(frozen=True)
class Settings:
    """What is the same for every agent of a run."""

    family: str  # rlnm, overlap or sync
    seed: int = 0
    epsilon: float = 0.0
    inject: bool = True  # whether exchanges are held for their edge's delay
    adaptive: bool = False  # whether clocks follow the measured delays
    jitter: tuple[str, float] | None = None
    faults: Sequence[Fault] = ()


class Alarm:
    """A timer that can be set again. Only its latest setting rings."""

    __slots__ = ("at", "ring")

    def __init__(self, ring: Callable[[float], None]) -> None:
        self.at = inf
        self.ring = ring


class Edge(Pair):
    """One end of an edge."""

    __slots__ = ("entry", "hold", "inbox", "index", "led", "lost_at", "peer", "ready", "send",
                 "session", "slack", "took")  # fmt: skip

    def __init__(self, index: int, peer: int, delay: float) -> None:
        super().__init__(delay)
        self.index = index
        self.peer = peer
        self.hold = delay  # the delay that is injected now
        self.took = delay  # the running mean of what its exchanges really take
        self.slack = 0.0  # added to deadlines once one has been missed
        self.entry = Entry(0.0)
        self.send: Send = discard
        self.ready = False  # the link is up and reconciled
        self.session = 0  # counts lost links, so that work begun on one is not used on the next
        self.lost_at = inf  # since when a link has been awaited
        self.inbox: list[Message] = []  # what arrived while the node was frozen
        self.led = 0  # completed exchanges that this end answers for


def discard(message: Message) -> None:
    """The `send` of an edge that has no link."""


class Driver(Protocol):
    """What an agent asks of the world."""

    grace: float  # the least time, in units, that a neighbour is given to answer
    trace_until: float
    trace: list[tuple[int, int, float, float]]

    def set(self, alarm: Alarm, at: float) -> None: ...

    def sever(self, agent: "Agent", edge: Edge, now: float, why: str) -> None:
        """Close the edge's link, and call `link_down`."""

    def tell(self, kind: str, node: int, peer: int, now: float) -> None:
        """Report a "give-up" or an "overflow"."""


class Agent:
    """One node's duals and links. Subclasses decide when and how it exchanges."""

    def __init__(
        self,
        index: int,
        edges: list[Edge],
        objective: Objective,
        rule: UpdateRule,
        zero: Vector,
        settings: Settings,
        driver: Driver,
    ) -> None:
        self.index = index
        self.edges = edges
        self.objective = objective
        self.rule = rule
        self.zero = zero
        self.settings = settings
        self.driver = driver
        self.rng = Random(f"{settings.seed}/{index}")
        # A driver sets this to compute ∇f* away from its event loop.
        self.offload: Callable[[Vector, Solved], None] | None = None
        self.running = False
        self.frozen = False
        self.refusals = 0
        self.overrun = 0.0  # units by which real work outlasted the injected delays
        self.blank()

    def blank(self) -> None:
        """Forget all progress. The links must be down."""
        self.duals: Sequence[Vector] = [self.zero] * self.rule.duals

    def tune(self, constants: Note) -> None:
        """Take the method's constants. Those of the edges are already in place."""
        raise NotImplementedError

    def start(self, now: float) -> None:
        """Begin to gossip, or go on after `pause`."""
        raise NotImplementedError

    def pause(self, now: float) -> int:
        """Begin no new exchange. Return the number of rounds begun, if the method has rounds."""
        raise NotImplementedError

    def finish(self, now: float, rounds: int, hurry: bool) -> None:
        """After `pause`, complete what is in flight. Rounds keep their delays unless hurried."""
        raise NotImplementedError

    def at_rest(self) -> bool:
        raise NotImplementedError

    def link_up(self, now: float, edge: Edge, send: Send) -> None:
        raise NotImplementedError

    def link_down(self, now: float, edge: Edge) -> None:
        edge.send, edge.ready = discard, False
        edge.session += 1
        edge.inbox.clear()

    def receive(self, now: float, edge: Edge, message: Message) -> None:
        raise NotImplementedError

    def patrol(self, now: float) -> None:
        """Enforce deadlines. Drivers call it a few times per `grace`."""

    def dual(self, now: float) -> Vector:
        """The dual that the node's estimate comes from, brought up to the present."""
        return self.duals[0]

    def conserved(self) -> Vector:
        return sum(self.duals) / len(self.duals)

    def freeze(self, now: float) -> None:
        self.frozen = True

    def thaw(self, now: float) -> None:
        self.frozen = False

    def draw_hold(self, edge: Edge) -> float:
        """The delay of one exchange. Every kind of jitter keeps the mean."""
        if self.settings.jitter is None:
            return edge.hold
        kind, amount = self.settings.jitter
        if kind == "uniform":
            return edge.hold * self.rng.uniform(1 - amount, 1 + amount)
        if kind == "exponential":
            return edge.hold * (1 - amount + amount * self.rng.expovariate(1.0))
        return edge.hold * self.rng.paretovariate(amount) * (amount - 1) / amount
