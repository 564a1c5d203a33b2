"""Coordinate descent on the dual.

    u_i −= (x_i − x_j)/s, and the opposite at j,    where x = ∇f*(u) and s = 1/σ_i + 1/σ_j

Even, Hendrikx and Massoulié, "Asynchrony and Acceleration in Gossip Algorithms".
"""

from typing import ClassVar

from ..optim.vectors import Vector
from ..protocol.compression import DENSE, TOPK
from .base import EVERYTHING, NODE_LOCKS, Gains, Neighbour
from .dual import DualMethod, damped_decay
from .tuning import Facts, Tuning


class CDM(DualMethod):
    name = "cdm"
    citation = "Even, Hendrikx and Massoulié"
    proof = "yes"
    schedule = NODE_LOCKS
    survives = EVERYTHING
    retunes = answers_with_step = True
    compressors: ClassVar[tuple[str, ...]] = (*DENSE, TOPK)
    faster: ClassVar[str | None] = "cacdm"

    def task(self, edge: Neighbour) -> Vector:
        return self.u

    def answer(self, edge: Neighbour, own: Vector, offer: Vector) -> tuple[Vector, Gains]:
        # One end computes the step for both, so the two moves are exactly opposite.
        return edge.descend(own - offer), (1.0,)

    def apply(
        self, edge: Neighbour, offer: Vector, answer: Vector, gains: Gains, sign: float
    ) -> Vector:
        added = answer * sign
        self.u = self.u + added
        return added

    def gain_count(self) -> int:
        return 1

    def repair(self, edge: Neighbour, gain: Vector) -> None:
        self.u = self.u + gain

    @classmethod
    def units_needed(cls, facts: Facts, tuning: Tuning, folds: float, slack: float) -> float:
        expected = tuning.rates.expected
        decay = facts.steps.convexity(expected * tuning.share) * slack
        if eta := tuning.numbers.get("eta"):
            decay = damped_decay(decay, eta, float(tuning.lead.mean()))
        # Whatever the gap, a node must wait for its own exchanges.
        return folds / min(2 * decay, float(facts.steps.graph.at_nodes(expected).min()))
