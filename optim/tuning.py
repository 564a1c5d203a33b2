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
    gap: float = 0.0  # γ
    eta: float = 0.0
    horizon: Array | None = None  # for each node
    constants: dict[str, float] = field(default_factory=dict)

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
        if (hessians := curvature.hessians) is not None and len(self.s):
            inverses = np.linalg.inv(hessians)
            self.matrix = np.linalg.inv(inverses[graph.i] + inverses[graph.j]).astype(np.float64)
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
    gap = graph.gap(basis)[0]
    resistance = graph.resistances(basis)
    if as_printed and steps.matrix is None:
        top = float(steps.curvature.smoothness.max())
        eta = sqrt(gap / (top * (resistance * steps.s).max()))
        lead = eta * top / gap * steps.s
    else:
        mu = steps.convexity(basis)
        eta = sqrt(mu / resistance.max())
        lead = np.full(len(basis), eta / mu)
    horizon = HORIZON / graph.at_nodes(plain.expected)
    return replace(plain, gap=gap, eta=eta, lead=lead, horizon=horizon)


def overlap_tuning(steps: Steps, delay: Array) -> Tuning:
    graph = steps.graph
    share = 2 / (1 + graph.degree)
    mu = steps.convexity(share / delay)
    eta = sqrt(0.5 * mu / delay.max())
    lead = np.full(len(delay), max(1.0, eta / mu))
    horizon = HORIZON / graph.at_nodes(1 / delay)
    return Tuning(delay, 1 / delay, 1 / delay, steps.s, share, lead, steps.matrix, mu, eta, horizon)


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
    return Tuning(delay, rate, rate, steps.s, share, ones, steps.matrix, low, constants=constants)
