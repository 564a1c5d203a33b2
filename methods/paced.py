"""DiLoCo at the pace of the median node: nobody waits for a slow one, and its data still counts.

a round lasts as long as the median node's H steps
a node that managed h < H of them sends √(H/h)·Δ, with the mean of those factors held to 1.25
a step that outlasts the round counts in a later one
"""

from collections.abc import Iterable, Mapping
from math import inf, sqrt

import numpy as np

from ..optim.learners import Stint
from ..optim.vectors import Vector
from .diloco import DiLoCo
from .training import TrainingProfile


def boost(wanted: float, steps: int) -> float:
    """With no boost the slow nodes' classes are forgotten, and H/h is too noisy."""
    return sqrt(max(wanted / steps, 1.0))


def quick_median(step_times: Iterable[float]) -> float:
    """Of two in the middle, the quicker."""
    times = sorted(step_times)
    return times[(len(times) - 1) // 2] if times else inf


class Paced(DiLoCo):
    def start(self) -> None:
        super().start()
        self.round_length = inf
        self.tune(self.constants)

    def tune(self, constants: Mapping[str, float]) -> None:
        """The first round's length is planned. Later ones follow what the nodes measure."""
        super().tune(constants)
        if not self.waves:
            self.round_length = self.local_steps * constants.get("step_time", 0.0) or inf

    def boost(self, steps: int) -> float:
        return boost(self.local_steps, steps)

    def notes(self, stint: Stint | None, step_time: float) -> Vector:
        return step_time * (np.arange(self.node.nodes) == self.node.index)

    def move(self, mean: Vector, notes: Vector) -> Vector:
        self.round_length = self.local_steps * quick_median(notes[notes > 0].tolist())
        return super().move(mean, notes)


class PacedProfile(TrainingProfile[Paced]):
    node_class = Paced
    name = "paced"
    citation = "lossnet's own, after Douillard et al."
    copies = 7
