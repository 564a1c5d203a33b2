"""Decentralized gradient descent, which with `--batch` is D-PSGD.

    x ← Wx − γ∇F(x)

Nedić and Ozdaglar, "Distributed subgradient methods for multi-agent optimization".
"""

from collections.abc import Sequence

from ..optim.rates import Rates
from ..optim.vectors import Vector
from ..protocol.compression import DENSE
from .base import Method
from .tuning import Facts


class DGD(Method):
    name = "dgd"
    citation = "Nedić and Ozdaglar"
    exact = False
    compressors = DENSE
    proof = "yes"

    def update(self, sent: Vector, received: Sequence[Vector]) -> None:
        self.x = self.mix(sent, received) - self.gamma * self.grad(sent)

    @classmethod
    def default_step(cls, facts: Facts, rates: Rates) -> float:
        # It is stable up to 1 + λ_min(W).
        return min(0.1, (2 - facts.steps.graph.metropolis_range[1]) / 2)
