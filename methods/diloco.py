"""Federated averaging with an outer Nesterov step.

    v ← βv + mean Δ,    x ← x + rate·(mean Δ + βv)

Douillard et al., "DiLoCo: distributed low-communication training of language models".
"""

import numpy as np

from ..optim.vectors import Vector
from ..protocol.messages import Payload
from .fedavg import FedAvg
from .parameters import Parameter
from .training import TrainingProfile

BLOCK = 1 << 16  # numbers at a time, so that no temporary is as long as the model


def outer_step(x: Vector, velocity: Vector, mean: Vector, momentum: float, rate: float) -> Vector:
    """The next x, in the memory of `mean`. The velocity changes in place."""
    for at in range(0, len(x), BLOCK):
        v, step = velocity[at : at + BLOCK], mean[at : at + BLOCK]
        v *= momentum
        v += step
        step[:] = x[at : at + BLOCK] + rate * (step + momentum * v)
    return mean


class DiLoCo(FedAvg):
    outer_rate = Parameter(1.0, "the length of diloco's and paced's outer step", positive=True)
    outer_momentum = Parameter(0.8, "the momentum of that step", low=0, high=0.999)

    def start(self) -> None:
        super().start()
        self.velocity = np.zeros(len(self.x), self.x.dtype)

    def move(self, mean: Vector, notes: Vector) -> Vector:
        return outer_step(self.x, self.velocity, mean, self.outer_momentum, self.outer_rate)

    def shared(self) -> Payload:
        return *super().shared(), self.velocity

    def adopt(self, state: Payload) -> None:
        super().adopt(state)
        self.velocity = state[3].copy()


class DiLoCoProfile(TrainingProfile[DiLoCo]):
    node_class = DiLoCo
    name = "diloco"
    citation = "Douillard et al."
    copies = 7
