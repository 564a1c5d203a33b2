"""What the dual methods share: a node's estimate is ∇f*(its dual), and the duals sum to zero."""

from collections.abc import Callable
from itertools import cycle
from math import sqrt
from typing import Any, ClassVar

import numpy as np

from ..optim.models import Model
from ..optim.objectives import Average, Objective
from ..optim.rates import Rates
from ..optim.vectors import Vector, norm
from ..protocol.compression import DENSE
from .base import CONJUGATE, Method, Node
from .tuning import Facts, Tuning


class DualMethod(Method):
    needs = CONJUGATE
    takes_floats = convex = True
    takes = ()
    compressors: ClassVar[tuple[str, ...]] = DENSE
    tunable: ClassVar[tuple[str, float, float] | None] = None

    u: Vector  # the dual that the estimate comes from

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.conjugate = node.objective.conjugate(self.cost)
        self.closed_form = node.objective.closed_form
        self.latest: tuple[Vector, Vector] = node.zero, node.zero

    @classmethod
    def tuning(cls, facts: Facts, rates: Rates) -> Tuning:
        return Tuning.plain(facts.steps, rates)

    def start(self) -> None:
        self.u = self.node.zero

    def solve(self, task: Vector) -> Vector:
        x = self.conjugate(task)
        if self.closed_form:
            self.cost.passes += 1
        else:
            self.latest = x, task
        return x

    def passes_each(self) -> float:
        return 1.0 if self.closed_form else 4.0

    def rehearse(self) -> tuple[Callable[[], object], float]:
        """One ∇f* from a nearby point, as early in a run."""
        f, rng = self.node.objective, np.random.default_rng(0)
        reach = 0.1 * f.sigma * (1 + norm(f.estimate(np.zeros(f.dim)))) / f.dim**0.5
        duals = cycle(reach * rng.standard_normal((3, min(f.dim, 1000))))
        return lambda: f.estimate(np.resize(next(duals), f.dim)), 1.0

    @classmethod
    def numbers_held(cls, objective: Objective, nodes: int, edges: int) -> int:
        dim = objective.dim
        solver = 3 * dim if isinstance(objective, Model) and objective.narrow else 50
        return super().numbers_held(objective, nodes, edges) + nodes * dim * solver * (
            not isinstance(objective, Average)
        )

    def look(self, elapsed: float) -> Vector:
        return self.u

    def read(self, seen: Any, slope: bool) -> tuple[Vector, Vector]:
        self.latest = self.node.objective.estimate(seen), seen
        return self.latest

    def recent(self) -> tuple[Vector, Vector]:
        return self.latest

    def conserved(self) -> Vector:
        return self.u


def damped_decay(mu: float, eta: float, lead: float) -> float:
    """The decay of a mode under u' = η(v − u) − μu, v' = η(u − v) − lead·μu."""
    half, product = eta + mu / 2, eta * mu * (1 + lead)
    return half if half**2 <= product else product / (half + sqrt(half**2 - product))
