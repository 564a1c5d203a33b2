"""What the methods that take local steps share: a learner, the run's progress, and scores as samples."""

from math import inf
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..optim.learners import Learner, More, Stint
from ..optim.objectives import Objective, Trainable
from ..optim.rates import Rates
from ..optim.vectors import Vector
from ..protocol.compression import FLOAT32, INT8, TOPK
from ..protocol.messages import Payload
from .base import BaseMethod, TreeMethod
from .parameters import Parameter, Shared
from .profile import Profile, Work, gradient_tuning
from .sampler import Estimate, Sampler
from .tuning import Facts, Tuning

USUAL_STEPS = 20
MOST_BOOST = 1.25  # of the mean; an outer step with momentum 0.8 is stable up to 1.38


def divisor(weight: float, boosted: float) -> float:
    """Of the weighted changes. Where local steps settle, a boost would overshoot the point where they do."""
    return max(weight, boosted / MOST_BOOST)


def local_steps(default: int | None) -> Parameter:
    about = f"a node's steps between messages (default: {USUAL_STEPS} on the tree, else 1)"
    return Parameter(default, about, low=1, high=1e6, whole=True)


class Trains(BaseMethod):
    local_steps: Any = 1
    learner: Learner
    buffers: Vector
    passes = 0.0  # of the mean node, as far as this one knows
    clock = 0.0  # the share of the run's time that is over, as its agent last said
    returned = False  # it lost its state, and has yet to take the others' model

    def start(self) -> None:
        f, batch = self.node.objective, self.node.batch
        if isinstance(f, Trainable):
            self.learner = f.learner(batch, self.rng)
        else:
            self.learner = Learner(self.origin, self.grad, f.passes_each(batch))
        (self.x, self.buffers), self.passes = self.learner.initial(), 0.0

    @property
    def finished(self) -> bool:
        return self.passes >= self.node.parameters.get("epochs", inf) * (1 - 1e-6)

    def progress(self, clock: float) -> float:
        epochs = self.node.parameters.get("epochs")
        return min(self.passes / epochs if epochs else clock, 1.0)

    def counted(self, stint: Stint) -> Stint:
        """`grad` has counted a plain objective's steps."""
        if isinstance(self.node.objective, Trainable):
            self.node.cost.passes += stint.passes
            self.node.cost.gradients += stint.steps
        return stint


class Basis(NamedTuple):
    """What local steps start from. They may run in a thread while the common model moves on."""

    x: Vector
    buffers: Vector
    rate: float
    done: float


class LocalMethod(Trains, TreeMethod):
    """In each round the nodes step from the common model x, and a wave takes the mean of their changes."""

    exact = False
    compressors = FLOAT32, INT8, TOPK
    round_length = inf  # units; a node that takes longer is not waited for
    common_clock = 0.0
    moves_slowly = False  # `move` needs the learner, so it must wait its turn

    @property
    def gamma(self) -> float:
        steps: int = self.waves * self.local_steps
        return self.constants.get("gamma", 0.0) / (1 + steps / self.constants.get("decay", inf))

    def basis(self) -> Basis:
        return Basis(self.x, self.buffers, self.gamma, self.progress(self.common_clock))

    def work(self, basis: Basis, more: More) -> Stint:
        return self.counted(self.learner.steps(*basis, more))

    def boost(self, steps: int) -> float:
        """The factor on a change that took that many steps."""
        return 1.0

    def move(self, mean: Vector, notes: Vector) -> Vector:
        """The next x, from the mean change, which it may overwrite, and the sum of the `notes`."""
        mean += self.x
        return mean

    def notes(self, stint: Stint | None, step_time: float) -> Vector:
        """A few more numbers to sum."""
        return ()

    def term(self, stint: Stint | None, step_time: float) -> tuple[float, Vector]:
        """The factor on the stint's change, and the numbers that travel whole beside it."""
        weight, notes = self.learner.weight, self.notes(stint, step_time)
        head, moved, factor = [1, self.clock, weight, 0, 0, 0], 0 * self.buffers, 0.0
        if stint is not None:
            factor = weight * self.boost(stint.steps)
            head[3:], moved = (
                (factor, weight, stint.passes),
                weight * (stint.buffers - self.buffers),
            )
        return factor, np.concatenate([head, moved, notes], dtype=self.x.dtype)

    def update(self, total: Payload) -> None:
        change, rest = total
        members, clocks, weight, boosted, stepped, passes = rest[:6].tolist()
        moved, notes = np.split(rest[6:], [len(self.buffers)])
        self.x = self.move(change / divisor(weight, boosted), notes)
        # A plain mean, since momentum could make a variance negative.
        self.buffers = self.buffers + moved / (stepped or 1.0)
        self.passes, self.common_clock = self.passes + passes / self.node.nodes, clocks / members
        self.returned &= 2 * members <= self.node.nodes

    def shared(self) -> Payload:
        numbers = self.passes, self.common_clock, self.round_length, self.returned
        return self.x, self.buffers, np.array(numbers, self.x.dtype)

    def adopt(self, state: Payload) -> None:
        self.x, self.buffers, numbers = state[:3]
        self.passes, self.common_clock, self.round_length, returned = numbers.tolist()
        self.returned = bool(returned)


class ModelSampler(Sampler[Trains]):
    def snapshot(self, elapsed: float) -> Any:
        method = self.method
        if not isinstance(method.node.objective, Trainable):
            return method.x
        waves = method.waves if isinstance(method, TreeMethod) else 0
        return method.x, method.buffers, -1 if method.returned else waves

    def estimate(self, snapshot: Any, with_gradient: bool) -> Estimate:
        """A task's scores, and last the model's waves, or −1 if the node has `returned`."""
        if isinstance(f := self.method.node.objective, Trainable):
            x, buffers, waves = snapshot
            return np.append(f.scores(x, buffers), waves), None
        return super().estimate(snapshot, with_gradient)

    def conserved(self) -> Vector:
        return np.zeros(1)


T = TypeVar("T", bound=Trains)


class TrainingProfile(Profile[T]):
    sampler = ModelSampler
    trains = True
    takes = Shared.step_size, Shared.step_decay, Shared.batch
    copies = 6  # of the model, at a node

    def default_step(self, facts: Facts, rates: Rates) -> float:
        """A task's is a factor on its own learning rate."""
        if isinstance(facts.objective, Trainable):
            return 1.0
        # What top-k holds back arrives some rounds late, and a late step must be a short one.
        return float(self.node_class.step_size * facts.kept**1.5)

    def tuning(self, facts: Facts, rates: Rates) -> Tuning:
        tuning = gradient_tuning(facts, rates, facts.step_size or self.default_step(facts, rates))
        tuning.numbers["step_time"] = facts.step_time
        return tuning

    def numbers_held(self, objective: Objective, nodes: int, edges: int) -> int:
        return self.copies * nodes * objective.dim

    def steps_each(self, parameters: Any) -> int:
        declared = self.own.get("local_steps")
        return int(parameters.get("local_steps", declared.default)) if declared else 1

    def passes_each(self, method: T) -> float:
        return method.node.objective.passes_each(method.node.batch) * int(method.local_steps)

    def typical_work(self, method: T) -> tuple[Work, float]:
        """One step."""
        if not isinstance(f := method.node.objective, Trainable):
            return super().typical_work(method)
        learner = f.learner(method.node.batch, np.random.default_rng(0))
        x, buffers = learner.initial()
        return lambda: learner.steps(x, buffers, 0.0, 0.0, lambda count: not count), 1.0
