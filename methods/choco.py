"""CHOCO. Each node has a public copy x̂, which the schedule keeps.

    x −= γ∇f(x), unless averaging        send q = Q(x − x̂), and x̂ += q        x += c(W − I)x̂

In averaging a node starts from its own value, and `--step-size` scales c.

Koloskova, Stich and Jaggi, "Decentralized stochastic optimization and gossip algorithms with compressed
communication".
"""

from collections.abc import Sequence
from dataclasses import replace

from ..optim.objectives import Average
from ..optim.rates import Rates
from ..optim.vectors import Vector
from ..protocol.compression import DENSE, TOPK
from .base import Method
from .dgd import DGD
from .tuning import Facts, Tuning


def consensus_step(facts: Facts) -> float:
    """The proof's c is far smaller than what is stable."""
    return float(facts.kept**0.85)


class Choco(Method):
    name = "choco"
    citation = "Koloskova, Stich and Jaggi"
    exact = False
    proof = "at a smaller c"
    compressors = (*DENSE, TOPK)

    def start(self) -> None:
        objective = self.node.objective
        self.x = self.origin + objective.centre if isinstance(objective, Average) else self.origin

    def message(self) -> Vector:
        return self.x - self.gamma * self.grad(self.x) if self.gamma else self.x

    def update(self, sent: Vector, received: Sequence[Vector]) -> None:
        self.x = sent + self.constants["c"] * (self.mix(sent, received) - sent)

    @classmethod
    def default_step(cls, facts: Facts, rates: Rates) -> float:
        if facts.steps.curvature.isotropic:
            return 1.0
        return DGD.default_step(facts, rates) * consensus_step(facts)

    @classmethod
    def tuning(cls, facts: Facts, rates: Rates) -> Tuning:
        plain, c = super().tuning(facts, rates), consensus_step(facts)
        if facts.steps.curvature.isotropic:
            return replace(
                plain, numbers=plain.numbers | {"gamma": 0.0, "c": c * plain.numbers["step_size"]}
            )
        return replace(plain, numbers=plain.numbers | {"c": c})

    @classmethod
    def units_needed(cls, facts: Facts, tuning: Tuning, folds: float, slack: float) -> float:
        graph = facts.steps.graph
        mixing = (
            folds
            / 2
            / (graph.gap(tuning.rates.expected * graph.metropolis)[0] * tuning.numbers["c"])
        )
        if not tuning.numbers["gamma"]:
            return mixing
        return max(mixing, super().units_needed(facts, tuning, folds, slack))
