"""From the plain data that describes a node's function to the function."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..optim.custom import CustomObjective, Shard, UserCodeError, call
from ..optim.features import Dense, Features, Sparse
from ..optim.models import Logistic, Model, Multinomial, Ridge, WideRidge, narrow
from ..optim.objectives import Average, Objective
from ..protocol.specs import Recipe, SparseRows

Factory = Callable[[Shard], Any]
TASK = "task"  # the kind of problem


def require_torch() -> None:
    if missing := [name for name in ("torch", "safetensors") if find_spec(name) is None]:
        raise UserCodeError(f"a TorchTask needs the extra lossnet[torch]: {missing[0]} is missing")


class Builder:
    """Makes the objectives of one process, which share a task's data and first weights."""

    def __init__(self, factory: Any, seed: int) -> None:
        self.factory, self.seed = factory, seed
        self.examiner: Any = None

    def __call__(self, recipe: Recipe) -> Objective:
        if recipe.rows is None:
            return build_objective(recipe, self.factory)
        require_torch()
        from ..optim.nets.learner import Share
        from ..optim.nets.scores import Examiner
        from ..optim.nets.workshop import Workshop

        self.examiner = self.examiner or Examiner(Workshop(self.factory, self.seed, recipe.held))
        return Share(self.examiner, recipe.name, recipe.rows, recipe.total_rows / recipe.nodes)


def _matrix(rows: SparseRows) -> Any:
    from scipy.sparse import csr_array  # only a worker with sparse data pays for this import

    shape = len(rows.starts) - 1, len(rows.shift)
    return csr_array((rows.values, rows.columns, rows.starts), shape=shape)


def features_of(recipe: Recipe) -> Features | None:
    if recipe.sparse is not None:
        return Sparse(_matrix(recipe.sparse), recipe.sparse.shift)
    return None if recipe.X is None else Dense(recipe.X)


def shard_of(recipe: Recipe) -> Shard:
    rows = recipe.X if recipe.sparse is None else _matrix(recipe.sparse)
    return Shard(
        recipe.index,
        recipe.name,
        recipe.nodes,
        recipe.dim,
        recipe.l2,
        rows,
        recipe.y,
        recipe.total_rows,
    )


def build_objective(recipe: Recipe, factory: Factory | None) -> Objective:
    if factory is not None:
        shard = shard_of(recipe)
        inner = call(f"node {shard.name}: the objective's factory", factory, shard)
        return CustomObjective(inner, shard)
    if (features := features_of(recipe)) is None:
        return Average(np.full(recipe.dim, float(recipe.index == 0)), 1.0)
    if recipe.y is None:
        rows = features.rows
        mean = features.back(np.ones(rows)) / rows if recipe.X is None else recipe.X.mean(axis=0)
        return Average(mean, rows * recipe.nodes / recipe.total_rows)
    is_narrow = narrow(recipe.nodes, recipe.dim)
    models: dict[str, type[Model]] = {
        "ridge": Ridge if is_narrow else WideRidge,
        "logistic": Logistic,
        "multinomial": Multinomial,
    }
    return models[recipe.problem](features, recipe.y, recipe.total_rows, recipe.l2, is_narrow)
