"""What a user says of a model that is to be trained."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False, repr=False)
class TorchTask:
    """A PyTorch model and its data, to give as `problem`.

    Args:
        model: called with no argument, it makes the module.
        optimizer: called with the module's parameters, it makes a node's optimizer.
        loss: of (output, label); the mean over a batch.
        train: a Dataset of (input, label), which `split` deals out; or a list with one for each node.
        test: the same, to score the nodes on.
        rate: a factor on the learning rate, as its argument goes from 0 to 1 over the run.
    """

    model: Callable[[], Any]
    optimizer: Callable[[Any], Any]
    loss: Callable[[Any, Any], Any]
    train: Any
    test: Any = None
    rate: Callable[[float], float] | None = None


def as_array(value: Any) -> Any:
    """A plain tensor's numbers, without a copy. None for anything else."""
    torch = sys.modules.get("torch")
    if type(value) is not getattr(torch, "Tensor", None):
        return None
    try:
        return value.numpy()
    except (TypeError, RuntimeError):
        return None
