"""What the dual methods share: a node's estimate is ∇f*(its dual), and the duals sum to zero."""

from math import sqrt
from typing import Any

from ..optim.vectors import Vector
from .base import CONJUGATE, Method, Node


class DualMethod(Method):
    needs = CONJUGATE
    takes_floats = True

    u: Vector  # the dual that the estimate comes from

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.conjugate = node.objective.estimate
        self.remembers = not node.objective.closed_form  # long vectors kept alive crowd the cache
        self.latest: tuple[Vector, Vector] = node.zero, node.zero

    def start(self) -> None:
        self.u = self.node.zero

    def solve(self, task: Vector) -> Vector:
        x = self.conjugate(task)
        if self.remembers:
            self.latest = x, task
        return x

    def look(self, elapsed: float) -> Vector:
        return self.u

    def read(self, seen: Any, slope: bool) -> tuple[Vector, Vector]:
        return self.solve(seen), seen

    def recent(self) -> tuple[Vector, Vector]:
        return self.latest

    def conserved(self) -> Vector:
        return self.u


def damped_decay(mu: float, eta: float, lead: float) -> float:
    """The decay of a mode under u' = η(v − u) − μu, v' = η(u − v) − lead·μu."""
    half, product = eta + mu / 2, eta * mu * (1 + lead)
    return half if half**2 <= product else product / (half + sqrt(half**2 - product))
