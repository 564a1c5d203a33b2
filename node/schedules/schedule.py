"""What a schedule knows of a whole network: its rates, and the load that they make."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...optim.rates import Rates
from ...optim.spectral import Spectrum
from ...optim.vectors import Array
from .agent import Agent

SHORTEST_DELAY = 1e-3  # seconds; timers ring about 0.05 ms late


@dataclass(frozen=True)
class Clocks:
    """The options that govern Poisson clocks."""

    paper: bool
    instant: bool  # the P.p.p. model
    epsilon: float
    node_delay: Array
    floor: float = 0.0  # no edge is planned as quicker than this


class Schedule:
    agent: ClassVar[type[Agent]]
    clocked: ClassVar[bool] = False  # Poisson clocks begin its exchanges
    lockstep: ClassVar[bool] = False  # all nodes must take the same steps with the same constants
    burst: ClassVar[float] = 1.0  # how much its work bunches up in time

    def rates(self, graph: Spectrum, delay: Array, clocks: Clocks) -> Rates:
        raise NotImplementedError

    def remeasured(
        self, old: Rates, delay: Array, achieved: Array, replan: Callable[[Array], Rates] | None
    ) -> Rates:
        """For the delays and rates of a run so far. `replan` is given if they changed in shape."""
        raise NotImplementedError

    def traffic(self, graph: Spectrum, rates: Rates) -> tuple[Array, float]:
        """In a unit: the messages of each node, and the busy-checks of an average one."""
        return graph.at_nodes(rates.expected), 0.0

    def shortest_unit(self, delay: Array, real: Array) -> float:
        """Seconds, such that each edge's `real` seconds of work and travel fit inside its delay."""
        return float((np.maximum(1.5 * real, SHORTEST_DELAY) / delay).max())

    def waiters(self, nodes: int, delay: Array) -> float:
        """How many things wait when a timer or an answer is late."""
        return float(nodes)
