"""The seam between a method and its schedule."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, ClassVar

import numpy as np

from ..optim.objectives import Cost, Objective
from ..optim.rates import Rates
from ..optim.rules import Pair
from ..optim.vectors import Vector
from ..protocol.faults import LOSS, OUTAGE, RESTART
from ..protocol.ledger import Entry
from ..protocol.messages import Payload
from .tuning import Facts, Tuning

ROUNDS, NODE_LOCKS, EDGE_LOCKS = "rounds", "node locks", "edge locks"
BROADCAST = "broadcast"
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
    batch: int | None = None
    seed: int = 0


class Method:
    """The class says what a method needs and works out its constants. An instance is one node.

    A vector that it hands out is never changed in place, so messages, samples and threads can share it.
    """

    name: ClassVar[str]
    citation: ClassVar[str] = ""
    schedule: ClassVar[str] = ROUNDS
    exact: ClassVar[bool] = True  # it reaches the optimum at a constant step
    proof: ClassVar[str] = "no"  # of convergence, in the form that runs here
    convex: ClassVar[bool] = False  # it needs the objective to state σ > 0 and L
    step_size: ClassVar[float] = 0.1  # the default, as a multiple of 1/L
    takes: ClassVar[tuple[str, ...]] = ("step_size", "step_decay", "batch")  # of those options
    tunable: ClassVar[tuple[str, float, float] | None] = ("step_size", 0.004, 4.0)  # and its range
    needs: ClassVar[str] = GRADIENT
    survives: ClassVar[frozenset[str]] = frozenset({OUTAGE})
    accelerated: ClassVar[bool] = False  # it has momentum, which `damped` lowers
    mixes: ClassVar[bool] = False  # its state moves between events, by `advance`
    retunes: ClassVar[bool] = False  # flat out, it needs constants for the measured delays
    takes_floats: ClassVar[bool] = False  # in scalar averaging its vectors may be plain floats
    compressors: ClassVar[tuple[str, ...]] = ()  # those that it stays exact under
    vectors: ClassVar[int] = 1  # in a message: its first parts, which a compressor codes
    answers_with_step: ClassVar[bool] = False  # an answer is a change, not a state
    shares_state: ClassVar[bool] = False  # both ends must work on the very same two messages
    newest_only: ClassVar[bool] = False  # a broadcast may leave out a message for a later one
    faster: ClassVar[str | None] = None  # the method to suggest when this one is too slow

    x: Vector

    def __init__(self, node: Node) -> None:
        self.node = node
        self.constants: Mapping[str, float] = {}
        self.cost = Cost()
        self.gradients = 0  # taken so far

    # For the whole network, in the coordinator.

    @classmethod
    def tuning(cls, facts: Facts, rates: Rates) -> Tuning:
        """The constants at full momentum, for the rates that the schedule expects."""
        graph, curvature = facts.steps.graph, facts.steps.curvature
        top, size = (
            float(curvature.smoothness.max()),
            facts.step_size or cls.default_step(facts, rates),
        )
        numbers = {"step_size": size, "gamma": size / top, "decay": facts.step_decay or inf}
        numbers |= {"L": top, "mu": float(curvature.sigma.min())}
        ones = np.ones(len(rates.delay))
        return Tuning(rates, ones, graph.metropolis, ones, numbers=numbers)

    @classmethod
    def default_step(cls, facts: Facts, rates: Rates) -> float:
        return cls.step_size

    @classmethod
    def damped(cls, tuning: Tuning, momentum: float) -> Tuning:
        """With `momentum` times the acceleration: 0 is the plain method."""
        return tuning

    @classmethod
    def units_needed(cls, facts: Facts, tuning: Tuning, folds: float, slack: float) -> float:
        """Roughly, for the error to fall by e^folds, if the curvature is `slack` times under L."""
        steps, expected = facts.steps, tuning.rates.expected
        descent = tuning.numbers["gamma"] * float(steps.curvature.sigma.mean()) or 1e-3
        mixing = steps.graph.gap(expected * steps.graph.metropolis)[0]
        return folds / 2 * max(facts.slowest / descent, 1 / mixing)

    @classmethod
    def check(cls, name: str, dim: int) -> None:
        """Before a run, raise UserCodeError if the method cannot work on a node of this size."""

    @classmethod
    def numbers_held(cls, objective: Objective, nodes: int, edges: int) -> int:
        """Roughly, by all nodes together, beside their data."""
        return objective.dim * (8 * nodes + 6 * edges)

    def passes_each(self) -> float:
        """Roughly, for one exchange, round or gradient."""
        batch, rows = self.node.batch, self.node.objective.rows
        return batch / rows if batch and batch < rows else 1.0

    def hessian_passes(self) -> float:
        """What one of its Hessians takes."""
        return self.node.objective.hessian_passes(False)

    def variant(self) -> str | None:
        """Which form of itself it takes on this node's problem, if it has several."""
        return None

    def rehearse(self) -> tuple[Callable[[], object], float]:
        """Work like that of one exchange, to time; and how many times as long the longest takes."""
        objective, x, batch = self.node.objective, self.origin, self.node.batch
        if batch and batch < objective.rows:
            return lambda: objective.sampled_grad(x, np.arange(batch)), 1.0
        return lambda: objective.grad(x), 1.0

    @classmethod
    def has_clock(cls) -> bool:
        """Whether it computes gradients beside its exchanges."""
        return cls.descend is not Method.descend

    # What a method can use.

    @property
    def origin(self) -> Vector:
        """The objective's starting point, or zero."""
        start = self.node.objective.start
        return self.node.zero if start is None else start

    @property
    def gamma(self) -> float:
        """The step: `--step-size` over L, lowered by `--step-decay`."""
        known = self.constants
        return known.get("gamma", 0.0) / (1 + self.gradients / known.get("decay", inf))

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.node.seed, 4, self.node.index])

    def grad(self, x: Vector) -> Vector:
        """∇f(x), or under `--batch` an estimate of it."""
        objective, batch = self.node.objective, self.node.batch
        self.gradients += 1
        if batch and batch < objective.rows:
            self.cost.passes += batch / objective.rows
            return objective.sampled_grad(x, self.rng.choice(objective.rows, batch, replace=False))
        self.cost.passes += 1
        return objective.grad(x)

    def mix(self, own: Payload, received: Sequence[Payload]) -> Payload:
        """This node's row of the Metropolis matrix W, times a round's messages or each of their parts."""
        if type(own) is tuple:
            return tuple(
                self.mix(part, [other[k] for other in received]) for k, part in enumerate(own)
            )
        mixed = own
        for edge, other in zip(self.node.neighbours, received, strict=True):
            mixed = mixed + edge.weight * (other - own)
        return mixed

    # On every schedule.

    def start(self) -> None:
        """Set the state to its beginning: at first, and whenever the node has lost it."""
        self.x = self.origin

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

    def message(self) -> Payload:
        """What neighbours are told: a vector, or a tuple of arrays."""
        return self.x

    # In rounds, where `message` and `update` may call the objective, and may run in a thread.

    def update(self, sent: Payload, received: Sequence[Payload]) -> None:
        """End the round. `received` is in the order of the node's neighbours."""
        raise NotImplementedError

    # Under node locks and edge locks. One end offers, the other answers, and both apply.

    def task(self, edge: Neighbour) -> Any:
        """Quickly: all of the state that `solve` needs, as an exchange on this edge begins."""
        return self.message()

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
        self.exchange(edge, *((offer, answer) if sign > 0 else (answer, offer)))
        return 0.0 * self.node.zero

    def exchange(self, edge: Neighbour, sent: Payload, received: Payload) -> None:
        """The simple form of `apply`, for a method that needs no ledger."""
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

    # On the gradient clock, which runs beside locks and drives a broadcast.

    def point(self) -> Vector:
        """Where the next gradient is taken."""
        return self.x

    def descend(self, gradient: Vector, point: Vector) -> None:
        """Use that gradient, once the node's delay has passed. A broadcast then sends `message`."""
        raise NotImplementedError

    def pace(self) -> float | None:
        """The mean units between two gradients, if they should come at random and not back to back."""
        return None

    def hear(self, edge: Neighbour, received: Payload) -> None:
        """A broadcast has arrived. An edge keeps their order, and loses one only to a fault."""
        raise NotImplementedError
