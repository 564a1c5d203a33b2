"""The built-in local functions f_i.

A node with m_i of the m rows carries that share of the penalty. Any set of nodes therefore sums to
a multiple of the same objective on its own rows, which is what survivors of a crash should solve.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .solvers import Newton
from .vectors import Array, Vector


class Objective:
    """A σ-strongly convex, L-smooth function."""

    dim: int
    sigma: float
    smoothness: float
    closed_form = False  # ∇f* is a few array operations

    def estimate(self, dual: Vector) -> Vector:
        """∇f*(dual): the point where the gradient equals `dual`."""
        raise NotImplementedError

    def grad(self, x: Array) -> Array:
        raise NotImplementedError

    def hessian(self, x: Array) -> Array:
        raise NotImplementedError


class Average(Objective):
    """weight·‖x − centre‖²/2."""

    closed_form = True

    def __init__(self, centre: Array, weight: float) -> None:
        self.dim = len(centre)
        self.centre: Vector = float(centre[0]) if self.dim == 1 else centre
        self.sigma = self.smoothness = weight

    def estimate(self, dual: Vector) -> Vector:
        return self.centre + (dual if self.sigma == 1.0 else dual / self.sigma)


class Ridge(Objective):
    """‖Xw − y‖²/(2m) and the node's share of the penalty."""

    closed_form = True

    def __init__(self, features: Array, labels: Array, total: int, l2: float) -> None:
        rows, self.dim = features.shape
        penalty = l2 * rows / total
        self.curvature: Array = features.T @ features / total + penalty * np.eye(self.dim)
        self.pull: Array = features.T @ labels / total
        values = np.linalg.eigvalsh(self.curvature)
        self.sigma, self.smoothness = max(float(values[0]), penalty), float(values[-1])

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.curvature).astype(np.float64, copy=False)

    def estimate(self, dual: Vector) -> Vector:
        return self.inverse @ (dual + self.pull)

    def grad(self, x: Array) -> Array:
        return self.curvature @ x - self.pull

    def hessian(self, x: Array) -> Array:
        return self.curvature


class Classifier(Objective):
    """A loss on the scores Xw whose second derivative is at most `bend`."""

    bend: float

    def __init__(self, features: Array, labels: Array, total: int, l2: float) -> None:
        self.features, self.labels, self.total = features, labels, total
        self.dim = features.shape[1] * (1 if labels.ndim == 1 else labels.shape[1])
        self.sigma = l2 * len(features) / total
        largest = float(np.linalg.eigvalsh(features.T @ features)[-1])
        self.smoothness = self.sigma + self.bend * largest / total

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.grad, self.hessian, self.dim, self.sigma, self.smoothness)

    def estimate(self, dual: Vector) -> Vector:
        return self.newton(dual)


class Logistic(Classifier):
    """Σ log(1 + exp(−y·xw))/m with labels ±1. Written with tanh, which cannot overflow."""

    bend = 0.25

    def grad(self, x: Array) -> Array:
        miss = np.tanh(0.5 * (self.features @ x)) - self.labels
        return (miss @ self.features) * (0.5 / self.total) + self.sigma * x

    def hessian(self, x: Array) -> Array:
        bends = (1 - np.tanh(0.5 * (self.features @ x)) ** 2) * (0.25 / self.total)
        hessian: Array = (self.features.T * bends) @ self.features
        return hessian + self.sigma * np.eye(self.dim)


class Multinomial(Classifier):
    """Softmax cross-entropy with one-hot labels. x is the columns × classes matrix, row by row."""

    bend = 0.5

    def chances(self, x: Array) -> Array:
        scores = self.features @ x.reshape(self.features.shape[1], -1)
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        chances: Array = odds / odds.sum(axis=1, keepdims=True)
        return chances

    def grad(self, x: Array) -> Array:
        slope = self.features.T @ (self.chances(x) - self.labels)
        return slope.ravel() / self.total + self.sigma * x

    def hessian(self, x: Array) -> Array:
        chances = self.chances(x)
        classes = chances.shape[1]
        hessian = np.zeros((self.dim, self.dim))
        for a in range(classes):
            for b in range(a + 1):
                bends = chances[:, a] * ((a == b) - chances[:, b]) / self.total
                block = (self.features.T * bends) @ self.features
                hessian[a::classes, b::classes] = hessian[b::classes, a::classes] = block
        return hessian + self.sigma * np.eye(self.dim)


def minimise_sum(objectives: Sequence[Objective]) -> Array:
    """The central solution x*, which only serves to measure the error."""
    dim = objectives[0].dim
    sigma = sum(f.sigma for f in objectives)
    zero = np.zeros(dim)
    if isinstance(objectives[0], Average):
        return sum((f.sigma * f.estimate(zero) for f in objectives), zero) / sigma
    newton = Newton(
        lambda x: sum((f.grad(x) for f in objectives), zero),
        lambda x: sum((f.hessian(x) for f in objectives), np.zeros((dim, dim))),
        dim,
        sigma,
        sum(f.smoothness for f in objectives),
    )
    x = newton(zero)
    return x - newton.direction(x, newton.slope)
