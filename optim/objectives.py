"""What a node's function f_i offers, and the simplest one."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .learners import Learner
from .nonsmooth import Regulariser
from .vectors import Array, Indices, Vector


@dataclass(slots=True)
class Cost:
    """What a node's method has spent. Measuring is not counted."""

    passes: float = 0.0  # gradients over all of its rows; a ∇f* in closed form counts as one
    hessians: int = 0
    gradients: int = 0  # calls of a method's `grad`, whatever their rows


class Objective:
    """A σ-strongly convex, L-smooth function."""

    dim: int
    closed_form = False  # ∇f* is a few array operations
    has_grad = True
    has_hessian = False  # and a node can hold it
    quadratic = False
    built_in = True  # so it is convex, and its values fit its gradient
    rows = 0  # that `sampled_grad` can draw from
    start: Array | None = None  # where the primal methods begin, if not at zero
    states_constants = True  # σ > 0 and L are known, as the dual methods need
    regulariser: Regulariser | None = None  # a node's share of it is that of its rows

    @property
    def sigma(self) -> float:
        raise NotImplementedError

    @property
    def smoothness(self) -> float:
        raise NotImplementedError

    def conjugate(self, cost: Cost) -> Callable[[Vector], Vector]:
        """∇f*, with a warm start of its own. One in closed form leaves the counting to its caller."""
        return self.estimate

    def estimate(self, dual: Vector) -> Vector:
        """∇f*(dual), the point where the gradient equals `dual`, at nobody's cost."""
        raise NotImplementedError

    def grad(self, x: Array) -> Array:
        raise NotImplementedError

    def value_and_grad(self, x: Array) -> tuple[float | None, Array]:
        """In one pass. There is no value unless a line search can rely on it."""
        return None, self.grad(x)

    def attempt(self, x: Array) -> tuple[float | None, Array]:
        """The same at a point that a search only tries. Where f is undefined, its value is infinite."""
        return self.value_and_grad(x)

    def sampled_grad(self, x: Array, rows: Indices) -> Array:
        """An unbiased estimate of the gradient from some rows."""
        raise NotImplementedError

    def hessian(self, x: Array) -> Array:
        raise NotImplementedError

    def passes_each(self, batch: int | None) -> float:
        """Of one gradient."""
        return batch / self.rows if batch and batch < self.rows else 1.0

    def share(self, nodes: int) -> float:
        """Its rows over those of an average node."""
        return 1.0

    def hessian_passes(self, shared: bool) -> float:
        """What its Hessian and the inverse take, in passes. A shared one serves all classes."""
        return 0.0

    def values(self, points: Array) -> Array | None:
        """f at each row of `points`, if it has values worth reporting."""
        return None


class Trainable(Objective):
    """A node's share of a task. Its passes count in the rows of an average node."""

    extra: int  # numbers in its buffers
    scored_rows: int
    built_in = states_constants = has_grad = False

    @property
    def sigma(self) -> float:
        return 0.0

    @property
    def smoothness(self) -> float:
        """So that `--step-size` is a plain factor on the optimizer's rate."""
        return 1.0

    def learner(self, batch: int | None, rng: np.random.Generator) -> Learner:
        raise NotImplementedError

    def initial(self) -> tuple[Vector, Vector]:
        raise NotImplementedError

    def module(self, x: Vector, buffers: Vector) -> Any:
        raise NotImplementedError

    def alone(self, threads: int) -> AbstractContextManager[None]:
        """For a simulation, in the caller's process."""
        raise NotImplementedError

    def work_in_threads(self, threads: int, seed: int) -> None:
        """For a worker."""
        raise NotImplementedError

    def scores(self, x: Vector, buffers: Vector) -> Array:
        raise NotImplementedError


class Average(Objective):
    """weight·‖x − centre‖²/2."""

    closed_form = True

    def __init__(self, centre: Array, weight: float) -> None:
        self.dim = len(centre)
        self.centre: Vector = float(centre[0]) if self.dim == 1 else centre
        self.weight = weight

    @property
    def sigma(self) -> float:
        return self.weight

    @property
    def smoothness(self) -> float:
        return self.weight

    def share(self, nodes: int) -> float:
        return self.weight

    def estimate(self, dual: Vector) -> Vector:
        return self.centre + (dual if self.weight == 1.0 else dual / self.weight)

    def grad(self, x: Array) -> Array:
        slope: Array = self.weight * (x - self.centre)
        return slope

    def hessian(self, x: Array) -> Array:
        return self.weight * np.eye(self.dim)
