"""The public base class of users' update rules. Pickles in run folders name this module."""

from collections.abc import Sequence

from .vectors import Array, Vector


class Pair:
    """What a rule may know about the edge of an exchange."""

    __slots__ = ("delay", "lead", "matrix", "rate", "s", "weight")

    def __init__(self, delay: float = 1.0) -> None:
        self.delay = delay  # τ, in units
        self.rate = 0.0  # p, attempts a unit
        self.s = 2.0  # 1/σ_i + 1/σ_j
        self.lead = 1.0  # β·s: how many times as far as u the momentum v steps
        self.weight = 0.5
        self.matrix: Array | None = None

    def descend(self, gap: Vector) -> Vector:
        """The plain dual step: gap/s, or the pair's Newton step under `--step curvature`."""
        return gap * self.weight if self.matrix is None else self.matrix @ gap


class UpdateRule:
    """A pairwise method. Each node gets its own instance.

    A node holds `duals` vectors, all zero at first, and its estimate is ∇f*(the first of them).
    In an exchange one end calls `step` and `gains`. Its k-th dual then falls by gains[k]·step and
    its neighbour's rises by as much, so no step can change the network's total.
    """

    duals = 1
    eta = 0.0  # η, CACDM's mixing rate on this network; the runtime sets it

    def step(self, gap: Vector, edge: Pair) -> Vector:
        """What this node hands over, where `gap` is its estimate less the neighbour's."""
        return edge.descend(gap)

    def gains(self, edge: Pair) -> tuple[float, ...]:
        """How many times the step each dual moves."""
        return (1.0,) * self.duals

    def mix(self, duals: Sequence[Vector], elapsed: float) -> Sequence[Vector]:
        """The duals after `elapsed` units alone. Their sum must stay as it is."""
        return duals
