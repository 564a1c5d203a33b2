"""From the plain data that describes a node's function to the function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..optim.custom import CustomObjective, Shard, call
from ..optim.objectives import Average, Logistic, Multinomial, Objective, Ridge
from ..protocol.specs import Recipe

Factory = Callable[[Shard], Any]

_MODELS: dict[str, type[Ridge | Logistic | Multinomial]] = {
    "ridge": Ridge,
    "logistic": Logistic,
    "multinomial": Multinomial,
}


def build_objective(recipe: Recipe, factory: Factory | None) -> Objective:
    shard = Shard(**{name: getattr(recipe, name) for name in Shard.__annotations__})
    if factory is not None:
        inner = call(f"node {shard.name}: the objective's factory", factory, shard)
        return CustomObjective(inner, shard)
    if shard.X is None:
        return Average(np.full(shard.dim, float(shard.index == 0)), 1.0)
    if shard.y is None:
        return Average(shard.X.mean(axis=0), len(shard.X) * shard.nodes / shard.total_rows)
    return _MODELS[recipe.problem](shard.X, shard.y, shard.total_rows, shard.l2)
