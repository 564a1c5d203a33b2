"""How a node's estimate is read for a sample, without disturbing its method."""

from typing import Any, Generic, TypeVar

from ..optim.vectors import Vector
from .base import BaseMethod, Conserves

M = TypeVar("M", bound=BaseMethod)
Estimate = tuple[Vector, Vector | None]  # x, and ∇f there if it is known


class Sampler(Generic[M]):
    """For a method whose estimate is its `x`."""

    def __init__(self, method: M) -> None:
        self.method = method

    def snapshot(self, elapsed: float) -> Any:
        """Quickly, and changing nothing: the state that gives the estimate, `elapsed` units on."""
        return self.method.x

    def estimate(self, snapshot: Any, with_gradient: bool) -> Estimate:
        """It may call the objective, and may run in a thread."""
        return snapshot, self.method.node.objective.grad(snapshot) if with_gradient else None

    def last_estimate(self) -> Estimate:
        """One that needs no call, for an objective that is too slow to ask at each sample."""
        return self.method.x, None

    def conserved(self) -> Vector:
        method = self.method
        return method.conserved() if isinstance(method, Conserves) else method.node.zero
