"""AD-PSGD with a second variable z that gives the exchanges momentum.

    a gradient:      both x and z take its step
    an exchange:     x_i −= m/2 and z_i −= ½√(χ₁/χ₂)·m,    where m = x_i − x_j
    between events:  x − z shrinks by exp(−Δ/√(χ₁χ₂)), and x + z stays

Nabli, Belilovsky and Oyallon, "A²CiD²: accelerating asynchronous communication in decentralized
deep learning".
"""

from dataclasses import replace
from math import expm1, sqrt

from ..optim.rates import Rates
from ..optim.vectors import Vector
from .ad_psgd import ADPSGD
from .base import Neighbour
from .tuning import Facts, Tuning


class A2CiD2(ADPSGD):
    name = "a2cid2"
    citation = "Nabli, Belilovsky and Oyallon"
    proof = "without locks"
    accelerated = mixes = True

    z: Vector

    def start(self) -> None:
        self.x = self.z = self.origin

    def look(self, elapsed: float) -> Vector:
        return self.x + (self.x - self.z) * (
            expm1(-elapsed * self.constants.get("mixing", 0.0)) / 2
        )

    def advance(self, elapsed: float) -> None:
        x = self.look(elapsed)
        self.x, self.z = x, self.z + self.x - x

    def descend(self, gradient: Vector, point: Vector) -> None:
        step = self.gamma * gradient
        self.x, self.z = self.x - step, self.z - step

    def exchange(self, edge: Neighbour, sent: Vector, received: Vector) -> None:
        half = (sent - received) / 2
        self.x, self.z = self.x - half, self.z - edge.lead * half

    @classmethod
    def tuning(cls, facts: Facts, rates: Rates) -> Tuning:
        plain, (first, second) = (
            super().tuning(facts, rates),
            facts.steps.graph.mixing_times(rates.expected),
        )
        numbers = plain.numbers | {"mixing": 1 / sqrt(first * second)}
        return replace(plain, lead=plain.lead * sqrt(first / second), numbers=numbers)

    @classmethod
    def damped(cls, tuning: Tuning, momentum: float) -> Tuning:
        return replace(tuning, lead=1 + momentum * (tuning.lead - 1))
