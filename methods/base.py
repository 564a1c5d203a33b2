"""The seam between a method and its schedule."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ..optim.objectives import Cost, Objective
from ..optim.rates import Rates
from ..optim.rules import Pair
from ..optim.vectors import Vector
from ..protocol.faults import LOSS, OUTAGE, RESTART
from ..protocol.ledger import Entry
from ..protocol.messages import Payload
from .tuning import Facts, Tuning

ROUNDS, NODE_LOCKS, EDGE_LOCKS = "rounds", "node locks", "edge locks"
GRADIENT, CONJUGATE = "∇f", "∇f*"
EVERYTHING = frozenset({OUTAGE, RESTART, LOSS})

Gains = tuple[float, ...]


class Neighbour(Pair):
    """A method's view of one of its node's edges."""

    __slots__ = ("entry", "peer")

    def __init__(self, peer: int, delay: float) -> None:
        super().__init__(delay)
        self.peer = peer
        self.entry = Entry(0.0)


@dataclass(frozen=True)
class Node:
    """What a method knows of its own node."""

    index: int
    name: str
    objective: Objective
    zero: Vector
    neighbours: Sequence[Neighbour]
    nodes: int = 1  # in the whole network
    edges: int = 0


class Method:
    """The class says what a method needs and works out its constants. An instance is one node.

    Vectors are never changed in place, so messages, samples and threads can share them.
    """

    name: ClassVar[str]
    schedule: ClassVar[str]
    needs: ClassVar[str] = GRADIENT
    survives: ClassVar[frozenset[str]] = frozenset({OUTAGE})
    accelerated: ClassVar[bool] = False  # it has momentum, which `damped` lowers
    mixes: ClassVar[bool] = False  # its state moves between events, by `advance`
    retunes: ClassVar[bool] = False  # flat out, it needs constants for the measured delays
    takes_floats: ClassVar[bool] = False  # in scalar averaging its vectors may be plain floats
    faster: ClassVar[str | None] = None  # the method to suggest when this one is too slow

    x: Vector

    def __init__(self, node: Node) -> None:
        self.node = node
        self.constants: Mapping[str, float] = {}
        self.cost = Cost()

    # For the whole network, in the coordinator.

    @classmethod
    def tuning(cls, facts: Facts, rates: Rates) -> Tuning:
        """The constants at full momentum, for the rates that the schedule expects."""
        return Tuning.plain(facts.steps, rates)

    @classmethod
    def damped(cls, tuning: Tuning, momentum: float) -> Tuning:
        """With `momentum` times the acceleration: 0 is the plain method."""
        return tuning

    @classmethod
    def units_needed(cls, facts: Facts, tuning: Tuning, folds: float, slack: float) -> float:
        """Roughly, for the error to fall by e^folds, if the curvature is `slack` times under L."""
        raise NotImplementedError

    @classmethod
    def check(cls, name: str, dim: int) -> None:
        """Before a run, raise UserCodeError if the method cannot work on a node of this size."""

    @classmethod
    def numbers_held(cls, objective: Objective, nodes: int, edges: int) -> int:
        """Roughly, by all nodes together, beside their data."""
        return objective.dim * (8 * nodes + 6 * edges)

    def variant(self) -> str | None:
        """Which form of itself it takes on this node's problem, if it has several."""
        return None

    def rehearse(self) -> tuple[Callable[[], object], float]:
        """Work like that of one exchange, to time; and how many times as long the longest takes."""
        return lambda: self.node.objective.grad(self.node.zero), 1.0

    # On every schedule.

    def start(self) -> None:
        """Set the state to its beginning: at first, and whenever the node has lost it."""
        self.x = self.node.zero

    def tune(self, constants: Mapping[str, float]) -> None:
        """Take the tuning's numbers. Those of the edges are already in place."""
        self.constants = constants

    def longest(self) -> int | None:
        """How many numbers a message may hold, if it can be more than one vector."""
        return None

    def look(self, elapsed: float) -> Any:
        """Quickly, and changing nothing: what the estimate comes from after `advance(elapsed)`."""
        return self.x

    def read(self, seen: Any, slope: bool) -> tuple[Vector, Vector | None]:
        """From what `look` saw: the estimate, and if asked ∇f there. It may run in a thread."""
        return seen, self.node.objective.grad(seen) if slope else None

    def recent(self) -> tuple[Vector, Vector | None]:
        """What `read` gave for a recent state, where the objective is too slow to ask again."""
        return self.x, None

    def conserved(self) -> Vector:
        """A vector whose sum over the nodes is zero whenever nothing is in flight."""
        return self.node.zero

    # In rounds.

    def message(self) -> Payload:
        """What every neighbour is told in this round. It may call the objective, in a thread."""
        raise NotImplementedError

    def update(self, sent: Payload, received: Sequence[Payload]) -> None:
        """End the round. `received` is in the order of the node's neighbours."""
        raise NotImplementedError

    # Under node locks and edge locks. One end offers, the other answers, and both apply.

    def task(self, edge: Neighbour) -> Any:
        """Quickly: all of the state that `solve` needs, as an exchange on this edge begins."""
        raise NotImplementedError

    def solve(self, task: Any) -> Payload:
        """This end's offer. It may call the objective, and may run in a thread."""
        return task

    def answer(self, edge: Neighbour, own: Payload, offer: Payload) -> tuple[Payload, Gains]:
        """What to send back, given both ends' offers, and a few numbers to go with it."""
        return own, ()

    def apply(
        self, edge: Neighbour, offer: Payload, answer: Payload, gains: Gains, sign: float
    ) -> Vector:
        """End the exchange, and return a new vector: what it added to `conserved`.

        `sign` is +1 at the end that offered, and −1 at the end that answered.
        """
        raise NotImplementedError

    def gain_count(self) -> int:
        """How many numbers go with an answer."""
        return 0

    def repair(self, edge: Neighbour, gain: Vector) -> None:
        """The edge's ledger entry was replaced by the other end's, and its flow gained this."""

    def forget(self, edge: Neighbour, gain: Vector) -> None:
        """The neighbour was given up, and the edge's flow gained this in going back to zero."""
        self.repair(edge, gain)

    def alone(self) -> Callable[[], object] | None:
        """What a node does once it has no neighbour left, if anything. It may run in a thread."""
        return None

    def advance(self, elapsed: float) -> None:
        """Let that many units pass with no event."""
