"""NIDS, with W̃ = (I + W)/2. Any step under 2/L converges, whatever the graph.

    x⁺ = W̃(2x − x⁻ − γ(∇F(x) − ∇F(x⁻))),    from x¹ = x⁰ − γ∇F(x⁰)

Li, Shi and Yan, "A decentralized proximal-gradient method with network independent step-sizes and
separated convergence rates".
"""

from collections.abc import Sequence

from ..optim.vectors import Vector
from ..protocol.compression import DENSE
from .base import RoundMethod
from .profile import Profile


class NIDS(RoundMethod):
    compressors = DENSE
    step_size = 1.0

    stepped: Vector  # x − γ∇F(x)
    rounds: int

    def start(self) -> None:
        self.x = self.stepped = self.origin
        self.rounds = 0

    def message(self) -> Vector:
        old, self.stepped = self.stepped, self.x - self.gamma * self.grad(self.x)
        return self.stepped + self.x - old

    def update(self, sent: Vector, received: Sequence[Vector]) -> None:
        self.x = (sent + self.mix(sent, received)) / 2 if self.rounds else sent
        self.rounds += 1


class NIDSProfile(Profile[NIDS]):
    node_class = NIDS
    name = "nids"
    citation = "Li, Shi and Yan"
    proof = "yes"
