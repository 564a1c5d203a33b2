"""One optimizer step on the mean gradient of all nodes, weighted by their rows, as in PyTorch's DDP.

every node:  x ← optimizer(x, mean ∇f_i(x))
"""

import numpy as np

from ..optim.learners import More, Stint
from ..optim.vectors import Vector
from ..protocol import image
from ..protocol.messages import Payload
from .training import Basis, LocalMethod, TrainingProfile


class AllReduce(LocalMethod):
    exact = True
    step_size = 0.5
    moves_slowly = True

    def work(self, basis: Basis, more: More) -> Stint:
        return self.counted(self.learner.gradient(basis.x, basis.buffers))

    def notes(self, stint: Stint | None, step_time: float) -> Vector:
        return np.zeros(self.learner.tensors) if stint is None else stint.used

    def move(self, mean: Vector, notes: Vector) -> Vector:
        return self.learner.apply(self.x, mean, notes, *self.basis()[2:])

    def shared(self) -> Payload:
        """Nodes whose optimizers differed would drift apart. Two bytes fit in any float."""
        content = image.freeze(self.learner.memory())
        return *super().shared(), content.view("<u2")

    def adopt(self, state: Payload) -> None:
        super().adopt(state)
        self.learner.recall(image.thaw(state[3].astype("<u2").view(np.uint8)))


class AllReduceProfile(TrainingProfile[AllReduce]):
    node_class = AllReduce
    name = "all-reduce"
    citation = "Li et al., PyTorch Distributed"
    proof = "yes"
