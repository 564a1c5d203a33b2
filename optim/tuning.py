"""The constants of each method on a given network."""

from dataclasses import dataclass, field, replace
from math import inf, sqrt
from typing import Any

import numpy as np

from .spectral import Spectrum
from .vectors import Array, Indices

HORIZON = 25  # mean waits between a node's exchanges; a longer wait has a chance of e^−25


@dataclass(frozen=True)
class Curvature:
    """What the methods know of the f_i."""

    sigma: Array
    smoothness: Array
    hessians: Array | None = None  # one for each node, for `--step curvature`
    isotropic: bool = False  # every f_i is σ_i‖x − c_i‖²/2


@dataclass(frozen=True)
class Tuning:
    """Arrays have one entry for each edge."""

    delay: Array  # τ
    rate: Array  # p, attempts a unit
    expected: Array  # q, exchanges a unit
    s: Array
    share: Array  # how much of the pair's full step an exchange takes
    lead: Array  # β·s
    matrix: Array | None = None  # the pair's full Newton step
    eta: float = 0.0
    horizon: Array | None = None  # for each node
    constants: dict[str, float] = field(default_factory=dict)
    measured: bool = False  # the delays and expected rates come from the run itself

    def damped(self, momentum: float) -> "Tuning":
        """With `momentum` times the acceleration: 0 is the plain method."""
        constants = {key: value * min(momentum, 1) for key, value in self.constants.items()}
        return replace(self, lead=1 + momentum * (self.lead - 1), constants=constants)

    def for_host(self, nodes: Indices, ends: Indices) -> dict[str, Any]:
        """The part that a host needs, where `ends` holds the edge of each of its edge ends."""
        part: dict[str, Any] = {
            name: getattr(self, name)[ends] for name in ("delay", "rate", "s", "lead")
        }
        part["weight"] = (self.share / self.s)[ends]
        part["horizon"] = np.full(len(nodes), inf) if self.horizon is None else self.horizon[nodes]
        part["constants"] = {"eta": self.eta, "nesterov": 0.0, "chebyshev": 0.0, **self.constants}
        if self.matrix is not None:
            edges, part["matrix_of"] = np.unique(ends, return_inverse=True)
            part["matrix"] = self.matrix[edges] * self.share[edges, None, None]
        return part


class Steps:
    """The full step of each pair, and how quickly such steps remove the slowest error."""

    def __init__(self, graph: Spectrum, curvature: Curvature) -> None:
        self.graph, self.curvature = graph, curvature
        self.s = 1 / curvature.sigma[graph.i] + 1 / curvature.sigma[graph.j]
        self.matrix: Array | None = None
        self.spread = 0.5
        # The larger end's part in closing the gap: a half between equals, and at most one.
        self.uneven = 1 / np.minimum(curvature.sigma[graph.i], curvature.sigma[graph.j]) / self.s
        if (hessians := curvature.hessians) is not None and len(self.s):
            inverses = np.linalg.inv(hessians)
            self.matrix = np.linalg.inv(inverses[graph.i] + inverses[graph.j]).astype(np.float64)
            parts = np.linalg.eigvals(inverses[graph.i] @ self.matrix).real
            self.uneven = np.maximum(parts.max(axis=1), 1 - parts.min(axis=1))
            # A smooth error meets the mean step and the mean Hessian; unlike nodes slow it down.
            root = np.linalg.inv(np.linalg.cholesky(hessians.mean(axis=0)))
            self.spread = float(np.linalg.eigvalsh(root @ self.matrix.mean(axis=0) @ root.T)[0])

    def scalar(self) -> "Steps":
        return Steps(self.graph, replace(self.curvature, hessians=None))

    def convexity(self, weights: Array) -> float:
        """μ: the slowest error decays at this rate under `weights` full steps a unit."""
        if self.matrix is not None:
            return self.graph.gap(weights)[0] * self.spread
        return self.graph.gap(weights / self.s, self.curvature.smoothness)[0]


def exchange_tuning(steps: Steps, delay: Array, rate: Array, expected: Array) -> Tuning:
    """No momentum: one full step for each exchange."""
    ones = np.ones(len(delay))
    return Tuning(delay, rate, expected, steps.s, ones, ones, steps.matrix)


def with_momentum(plain: Tuning, steps: Steps, basis: Array, as_printed: bool) -> Tuning:
    """CACDM's η and β, for exchanges at the rates `basis`."""
    graph = steps.graph
    horizon = HORIZON / graph.at_nodes(plain.expected)
    if as_printed and steps.matrix is None:
        gap, top = graph.gap(basis)[0], float(steps.curvature.smoothness.max())
        eta = sqrt(gap / (top * (graph.resistances(basis) * steps.s).max()))
        return replace(plain, eta=eta, lead=eta * top / gap * steps.s, horizon=horizon)
    # The proof works with any weights on the edges. The rare edges set the limit on η, so
    # the frequent ones have room for a longer momentum step.
    favour = (basis / basis.max()) ** 0.3
    mu = steps.convexity(basis * favour)
    eta = sqrt(mu / (favour**2 * graph.resistances(basis * favour)).max())
    return replace(plain, eta=eta, lead=np.maximum(1.0, favour * eta / mu), horizon=horizon)


def overlap_tuning(steps: Steps, delay: Array) -> Tuning:
    """Metropolis steps with a momentum for each edge. The numbers are measured, not proved."""
    graph = steps.graph
    share = 1 / (1 + graph.degree) / steps.uneven
    favour = (delay.max() / delay) ** 0.15
    mu = steps.convexity(favour * share / delay)
    eta = sqrt(0.4 * mu / delay.max())
    # Stale steps pile up where the slowest edges meet, and ring once their sum nears 2.
    stale = graph.at_nodes(share * steps.uneven * delay / delay.max())
    room = np.minimum(1, 1.5 * (2 - stale[graph.i] - stale[graph.j])) ** 1.5
    lead = np.maximum(1.0, 1.6 * room * favour * eta / mu)
    horizon = HORIZON / graph.at_nodes(1 / delay)
    return Tuning(delay, 1 / delay, 1 / delay, steps.s, share, lead, steps.matrix, eta, horizon)


def sync_tuning(steps: Steps, delay: Array, accelerated: bool) -> Tuning:
    """Metropolis weights; accelerated, Chebyshev for averaging and Nesterov otherwise."""
    graph, curvature = steps.graph, steps.curvature
    share = 2 / (1 + graph.degree)
    low = steps.convexity(share)
    constants = {}
    if accelerated:
        if steps.matrix is None:
            high = graph.top(share / steps.s, curvature.sigma)
        else:
            high = float(graph.at_nodes(share).max())
        low = min(low, high)
        if curvature.isotropic:
            constants["chebyshev"] = (high - low) / (high + low)
            share = share * 2 / (high + low)
        else:
            constants["nesterov"] = (sqrt(high) - sqrt(low)) / (sqrt(high) + sqrt(low))
            share = share / high
    rate = np.full(len(delay), 1 / delay.max())
    ones = np.ones(len(delay))
    return Tuning(delay, rate, rate, steps.s, share, ones, steps.matrix, constants=constants)
