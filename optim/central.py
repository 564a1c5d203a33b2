"""The central solution x*, which only serves to measure the error."""

from collections.abc import Sequence

import numpy as np

from .models import MAX_MATRIX_DIM
from .objectives import Average, Cost, Objective
from .solvers import Newton, QuasiNewton
from .vectors import Array


def whole_gradient(objectives: Sequence[Objective], x: Array) -> Array:
    return sum((f.grad(x) for f in objectives), np.zeros(len(x)))


def whole_hessian(objectives: Sequence[Objective], x: Array) -> Array:
    return sum((f.hessian(x) for f in objectives), np.zeros((len(x), len(x))))


def minimise_sum(objectives: Sequence[Objective]) -> Array:
    dim = objectives[0].dim
    sigma = sum(f.sigma for f in objectives)
    zero = np.zeros(dim)
    if isinstance(objectives[0], Average):
        return sum((f.sigma * f.estimate(zero) for f in objectives), zero) / sigma
    known = dim, sigma, sum(f.smoothness for f in objectives), Cost()
    if dim > MAX_MATRIX_DIM:
        solver = QuasiNewton(lambda x: whole_gradient(objectives, x), *known)
        solver.patience *= 10
        return solver(zero)
    newton = Newton(
        lambda x: whole_gradient(objectives, x), lambda x: whole_hessian(objectives, x), *known
    )
    x = newton(zero)
    return x - newton.direction(x, newton.grad(x))
