"""A user's UpdateRule as a method: a dual step of their own, under node locks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from ..optim.custom import UserCodeError, as_vector, call
from ..optim.rates import Rates
from ..optim.rules import Pair, UpdateRule
from ..optim.vectors import Vector
from ..protocol.compression import DENSE
from .base import Gains, Method, Neighbour, Node
from .cacdm import CACDM
from .cdm import CDM
from .tuning import Facts, Tuning


class CheckedRule(UpdateRule):
    """Holds a user's rule to the contract of UpdateRule."""

    def __init__(self, factory: Callable[[], Any], name: str, dim: int) -> None:
        self.who = f"node {name}: the update rule"
        self.dim = dim
        self.inner = call(self.who, factory)
        if not isinstance(self.inner, UpdateRule):
            raise UserCodeError(
                "a method must be a subclass of lossnet.Method or lossnet.UpdateRule"
            )
        self.duals = self.inner.duals
        if not isinstance(self.duals, int) or not 1 <= self.duals <= 8:
            raise UserCodeError(f"an update rule holds 1 to 8 duals, not {self.duals!r}")

    def step(self, gap: Vector, edge: Pair) -> Vector:
        who = f"{self.who}'s step"
        self.inner.eta = self.eta
        return as_vector(who, call(who, self.inner.step, gap, edge), self.dim)

    def gains(self, edge: Pair) -> tuple[float, ...]:
        who = f"{self.who}'s gains"
        gains = as_vector(who, call(who, self.inner.gains, edge), self.duals)
        if not np.isfinite(gains).all():
            raise UserCodeError(f"{who} returned NaN or infinity")
        return tuple(gains.tolist())

    def mix(self, duals: Sequence[Vector], elapsed: float) -> Sequence[Vector]:
        who = f"{self.who}'s mix"
        self.inner.eta = self.eta
        mixed = call(who, self.inner.mix, [dual.copy() for dual in duals], elapsed)
        if not hasattr(mixed, "__len__") or len(mixed) != self.duals:
            raise UserCodeError(f"{who} must return a sequence of {self.duals} duals")
        return [as_vector(who, dual, self.dim) for dual in mixed]

    def check(self) -> None:
        duals = list(np.random.default_rng(0).standard_normal((self.duals, self.dim)))
        edge = Pair()
        self.eta = edge.rate = 0.1
        self.step(duals[0].copy(), edge)
        self.gains(edge)
        if not np.allclose(sum(self.mix(duals, 1.0)), sum(duals), rtol=0, atol=1e-12):
            raise UserCodeError(
                f"{self.who}'s mix changes the sum of the duals, which leads to a wrong answer"
            )


class UserRule(CDM):
    takes_floats = False
    factory: ClassVar[Callable[[], Any]]

    duals: Sequence[Vector]

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.rule = CheckedRule(type(self).factory, node.name, node.objective.dim)

    def start(self) -> None:
        self.duals = [self.node.zero] * self.rule.duals

    def tune(self, constants: Mapping[str, float]) -> None:
        self.rule.eta = constants.get("eta", 0.0)

    def advance(self, elapsed: float) -> None:
        self.duals = self.rule.mix(self.duals, elapsed)

    def look(self, elapsed: float) -> Vector:
        return (self.rule.mix(self.duals, elapsed) if elapsed else self.duals)[0]

    def task(self, edge: Neighbour) -> Vector:
        return self.duals[0]

    def answer(self, edge: Neighbour, own: Vector, offer: Vector) -> tuple[Vector, Gains]:
        return self.rule.step(own - offer, edge), self.rule.gains(edge)

    def apply(
        self, edge: Neighbour, offer: Vector, answer: Vector, gains: Gains, sign: float
    ) -> Vector:
        self.duals = [d + answer * (sign * g) for d, g in zip(self.duals, gains, strict=True)]
        return answer * (sign * sum(gains) / len(gains))

    def gain_count(self) -> int:
        return len(self.duals)

    def conserved(self) -> Vector:
        return sum(self.duals) / len(self.duals)

    def repair(self, edge: Neighbour, gain: Vector) -> None:
        self.duals = [dual + gain for dual in self.duals]

    def forget(self, edge: Neighbour, gain: Vector) -> None:
        self.duals = [self.conserved() + gain] * len(self.duals)

    @classmethod
    def tuning(cls, facts: Facts, rates: Rates) -> Tuning:
        return (CACDM if cls.accelerated else CDM).tuning(facts, rates)

    @classmethod
    def damped(cls, tuning: Tuning, momentum: float) -> Tuning:
        return CACDM.damped(tuning, momentum)

    @classmethod
    def check(cls, name: str, dim: int) -> None:
        CheckedRule(cls.factory, name, dim).check()


def from_rule(make: Callable[[], Any], label: str, first_node: str) -> type[Method]:
    several = CheckedRule(make, first_node, 1).duals > 1

    class Adapted(UserRule):
        name = label
        factory = make
        accelerated = mixes = several
        compressors = DENSE
        tunable = CACDM.tunable if several else None
        faster = None if several else CDM.faster

    return Adapted
