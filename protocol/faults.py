"""A fault schedule, and the state of the network that it implies at any time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from heapq import heapify, heapreplace
from math import inf
from random import Random
from typing import NamedTuple

OUTAGE = "outage"  # messages are late or lost for a time, and every node keeps its state
RESTART = "restart"  # a node comes back blank
LOSS = "loss"  # a node or an edge is gone for good


class Fault(NamedTuple):
    kind: str  # crash, freeze, slow, cut, drop or churn
    nodes: tuple[int, ...]  # one node; for a cut the edge's ends, lower first; for the rest none
    at: float = 0.0
    back: float = inf
    amount: float = 0.0  # the factor of a slow, the probability of a drop, churn's mean time up
    down: float = 0.0  # churn's mean time away

    @property
    def lasting(self) -> bool:
        """Whether it takes a node or an edge away for good."""
        return self.back == inf and self.kind in ("crash", "freeze", "cut")

    @property
    def harm(self) -> str:
        """What a method must survive to get past it."""
        return LOSS if self.lasting else RESTART if self.kind in ("crash", "churn") else OUTAGE


@dataclass
class Conditions:
    crashed: set[int] = field(default_factory=set)
    frozen: set[int] = field(default_factory=set)
    cut: set[tuple[int, ...]] = field(default_factory=set)
    slow: dict[int, float] = field(default_factory=dict)
    drop: float = 0.0

    def allows(self, i: int, j: int) -> bool:
        """Whether a new link between two nodes can come up."""
        ends = (i, j) if i < j else (j, i)
        return (
            ends not in self.cut and self.crashed.isdisjoint(ends) and self.frozen.isdisjoint(ends)
        )


def conditions_at(faults: Iterable[Fault], now: float) -> Conditions:
    """Without churn, which `Churn` adds."""
    state = Conditions()
    for kind, nodes, at, back, amount, _ in faults:
        if not at <= now < back:
            continue
        if kind == "crash":
            state.crashed.update(nodes)
        elif kind == "freeze":
            state.frozen.update(nodes)
        elif kind == "cut":
            state.cut.add(nodes)
        elif kind == "slow":
            state.slow[nodes[0]] = state.slow.get(nodes[0], 1.0) * amount
        elif kind == "drop":
            state.drop = 1 - (1 - state.drop) * (1 - amount)
    return state


def change_times(faults: Iterable[Fault]) -> list[float]:
    return sorted({time for fault in faults for time in (fault.at, fault.back) if time < inf})


class Churn:
    """Nodes crash and return at exponential times. Every host draws the same ones from the seed."""

    def __init__(self, fault: Fault, seed: str, nodes: int) -> None:
        self.fault, self.rng = fault, Random(seed)
        self.away: set[int] = set()
        self.turns = [(fault.at + self.rng.expovariate(1 / fault.amount), k) for k in range(nodes)]
        heapify(self.turns)

    @property
    def next_at(self) -> float:
        return at if (at := self.turns[0][0]) < self.fault.back else inf

    def advance(self, now: float) -> set[int]:
        """Who is away."""
        while self.next_at <= now:
            at, node = self.turns[0]
            self.away ^= {node}
            mean = self.fault.down if node in self.away else self.fault.amount
            heapreplace(self.turns, (at + self.rng.expovariate(1 / mean), node))
        return self.away if now < self.fault.back else set()
