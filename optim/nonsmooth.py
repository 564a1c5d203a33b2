"""A term r that is not smooth: an L1 penalty, a box, or whatever a user's prox stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from .vectors import Array

MAPPING_SLACK = 3  # with `mapping` for the gradient, ‖x − x*‖ is at most this many times ‖G‖/σ


def weights_mask(dim: int, spared: int) -> Any:
    """True for the entries of x that are not the intercept, which is the last `spared`."""
    return np.arange(dim) < dim - spared


def weights_share(x: Array, weights: Any) -> float:
    """Of ‖x‖², which a large intercept can make tiny. It has a floor, since all may be zero."""
    whole = float(np.square(x).sum())
    return max(float(np.square(x[weights]).sum()) / whole, 1e-10) if whole else 1.0


@dataclass(frozen=True, eq=False)
class Regulariser:
    """r counts once in the whole objective. The vectors have an entry for each of x."""

    l1: Array
    low: Array
    high: Array
    weights: Any  # false for an intercept
    users: Callable[[Array, float], Array] | None = None  # in place of those three

    @classmethod
    def of(
        cls, dim: int, spared: int, l1: float, bounds: tuple[float, float] | None
    ) -> "Regulariser":
        touched, (low, high) = weights_mask(dim, spared), bounds or (-inf, inf)
        ends = np.where(touched, low, -inf), np.where(touched, high, inf)
        return cls(np.where(touched, l1, 0.0), *ends, touched)

    def prox(self, z: Array, step: Any) -> Array:
        """The x with the least step·r(x) + ‖x − z‖²/2. Unless it is the user's, `step` may be a vector."""
        if self.users is not None:
            return self.users(z, float(step))
        cut = step * self.l1
        return self.inside(z - np.clip(z, -cut, cut))

    def inside(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high)

    def values(self, points: Array) -> Any:
        """At a point in the box, or at each row. A user's term is not known, and counts nothing."""
        return np.abs(points) @ self.l1

    def mapping(self, x: Array, slope: Array, smoothness: float, share: float = 1.0) -> Array:
        """What stands for the gradient: it is zero at the optimum of f + share·r, and only there."""
        return smoothness * (x - self.prox(x - slope / smoothness, share / smoothness))

    def held(self, x: Array) -> Any:
        """The entries that r has pinned, at zero or at a bound."""
        return ((x == 0) & (self.l1 > 0)) | (x == self.low) | (x == self.high)

    def common(self, rows: Array) -> Array:
        """One estimate for several. Their mean would lose the zeros that some have yet to reach."""
        mean: Array = rows.mean(axis=0)
        if self.users is not None:  # only what the prox gave is sure to be allowed
            order = np.lexsort((np.square(rows - mean).sum(axis=1), np.count_nonzero(rows, axis=1)))
            sparsest: Array = rows[order[0]]
            return sparsest
        gaps = np.where(self.held(rows), np.abs(rows - mean), inf)
        pinned = np.take_along_axis(rows, gaps.argmin(axis=0)[None], 0)[0]
        return np.where(gaps.min(axis=0) < inf, pinned, self.inside(mean))
