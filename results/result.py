"""The result of a run."""

import json
import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..optim.vectors import Array

FORMAT = 1
EXIT_CODES = {
    "converged": 0,
    "finished": 0,
    "failed": 1,
    "timeout": 3,
    "diverged": 3,
    "partitioned": 3,
    "interrupted": 130,
}
CURVE = ("units", "seconds", "error", "exchanges", "iterate")


@dataclass(frozen=True, eq=False)
class NodeResult:
    name: str
    x: Array
    delay: float
    exchanges: int
    pid: int | None
    alive: bool


@dataclass(frozen=True, eq=False)
class Result:
    """The keys of result.json as attributes, with the run's curve and folder."""

    format: int
    status: str
    message: str
    engine: str
    method: str
    step: str | None
    seed: int
    tol: float
    error: float | None
    error_is_bound: bool
    x: Array = field(repr=False)
    coefficients: dict[str, Any] | None = field(repr=False)
    time_to_tol: float | None
    units_to_tol: float | None
    resolution: float | None
    time_unit: float | None
    startup: float | None
    elapsed: float
    units: float | None
    exchanges: int
    refusals: int
    messages: int
    drift: float | None
    overloaded: bool
    clocks: dict[str, Any] = field(repr=False)
    missing: list[str]
    parts: list[dict[str, Any]] = field(repr=False)
    backoffs: int
    restarts: int
    events: list[dict[str, Any]] = field(repr=False)
    warnings: list[str] = field(repr=False)
    workers: list[dict[str, Any]] = field(repr=False)
    nodes: list[NodeResult] = field(repr=False)
    folder: Path | None = None
    curve: dict[str, Array] = field(default_factory=dict, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def iterates(self) -> Array:
        """samples × nodes × dimension. The curve's `iterate` column says when each was taken."""
        if self.folder is None or not (self.folder / "iterates.npy").exists():
            return np.empty((0, len(self.nodes), len(self.x)))
        iterates: Array = np.load(self.folder / "iterates.npy", mmap_mode="r")
        return iterates

    def to_dict(self) -> dict[str, Any]:
        """What result.json holds. A number that is not finite becomes None."""
        keys = [f.name for f in fields(self) if f.name not in ("folder", "curve")]
        table = {key: getattr(self, key) for key in keys}
        table["nodes"] = [vars(node) for node in self.nodes]
        return {key: plain(value) for key, value in table.items()}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_dict(cls, table: dict[str, Any], folder: Path, curve: dict[str, Array]) -> "Result":
        def vector(entry: dict[str, Any]) -> dict[str, Any]:
            return {**entry, "x": np.array(entry["x"], dtype=float)}

        whole: dict[str, Any] = vector(table) | {"folder": folder, "curve": curve}
        whole["nodes"] = [NodeResult(**vector(node)) for node in table["nodes"]]
        return cls(**whole)


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
