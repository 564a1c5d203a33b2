"""ASY-SONATA: gradient tracking with no locks and no answers. With d a node's degree, when it wakes

    v = x − γt        x⁺ = (v + Σ v_j)/(d + 1)
    t += Σ (s_j − ŝ_j) + ∇f(x⁺) − ∇f(x)        ŝ_j = s_j
    t ← t/(d + 1)        s += t        send (v, s)

The running sums s make up for lost messages. Here the sender weighs them, so no degree is sent. On a
directed graph the first d counts the arcs that come in, and the second those that go out.

Tian, Sun and Scutari, "Achieving linear convergence in distributed asynchronous multi-agent optimization".
"""

import math

import numpy as np

from ..optim.pushing import safe_step
from ..optim.rates import Rates
from ..optim.vectors import Vector
from .base import (
    BroadcastMethod,
    Neighbour,
)
from .profile import Profile
from .tuning import Facts


class AsySonata(BroadcastMethod):
    newest_only = True

    tracker: Vector
    slope: Vector  # at x
    stepped: Vector  # v
    sent: Vector  # s
    heard: dict[Neighbour, tuple[Vector, Vector]]  # the newest (v_j, s_j)
    used: Vector  # Σ ŝ_j

    def start(self) -> None:
        self.x = self.stepped = self.origin
        self.tracker = self.slope = self.grad(self.x)
        self.sent = self.used = zero = self.node.zero
        self.heard = {edge: (self.x, zero) for edge in self.node.neighbours if edge.hears}
        self.shares = 1 + sum(bool(edge.sends) for edge in self.node.neighbours)

    def point(self) -> Vector:
        self.stepped = self.x - self.gamma * self.tracker
        return sum((v for v, _ in self.heard.values()), self.stepped) / (len(self.heard) + 1)

    def descend(self, gradient: Vector, point: Vector) -> None:
        arrived = sum((s for _, s in self.heard.values()), self.node.zero)
        self.tracker = (
            self.tracker + (arrived - self.used) + (gradient - self.slope)
        ) / self.shares
        self.x, self.slope, self.used, self.sent = (
            point,
            gradient,
            arrived,
            self.sent + self.tracker,
        )

    def message(self) -> tuple[Vector, Vector]:
        return self.stepped, self.sent

    def hear(self, edge: Neighbour, received: tuple[Vector, Vector]) -> None:
        self.heard[edge] = received

    def longest(self) -> int:
        return 2 * self.node.objective.dim


class AsySonataProfile(Profile[AsySonata]):
    node_class = AsySonata
    name = "asy-sonata"
    citation = "Tian, Sun and Scutari"
    proof = "at small steps"
    one_way = True

    def default_step(self, facts: Facts, rates: Rates) -> float:
        # A slow node gathers its neighbours' sums for long, and then steps on all of them at once.
        spread = float(rates.delay.max() / rates.delay.min()) if len(rates.delay) else 1.0
        # Most of the tracker ends up at a hub that is much slower than its neighbours.
        graph, time = facts.steps.graph, facts.worst_time
        lag = time * graph.largest_at_nodes(1 / np.minimum(time[graph.i], time[graph.j]))
        crowd = np.minimum(graph.at_nodes(np.ones(len(rates.delay))), 1.5 ** np.minimum(lag, 99))
        step = min(0.3 / math.sqrt(spread), 4 / float(crowd.max(initial=1)) ** 2)
        if facts.arcs is None:
            return step
        # Its news is a round older than push-diging's, and older still where delays differ.
        pushed = safe_step(facts.arcs, facts.steps.curvature.smoothness, True)
        return min(step, pushed / 4 / math.sqrt(spread))
