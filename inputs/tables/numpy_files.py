"""Tables in the array files of numpy, scipy and MATLAB."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.tables import Numbered, Reading
from ..errors import InputError, listing
from ..matrix_files import read_arrays
from .arrays import Arrays, from_arrays
from .table import Table

_CATEGORIES = "lossnet categories"


def read_array_file(path: Path, kind: str, reading: Reading, notes: list[str]) -> Table:
    arrays, kind = read_arrays(path, kind)
    known = arrays.pop(_CATEGORIES, None)
    given = _named_arrays(
        path, {key.lower() or "x": value for key, value in arrays.items()}, reading
    )
    table = from_arrays(replace(given, format=kind), reading, notes)
    if known is not None:
        table.categories = json.loads(str(known))
    return table


def _named_arrays(path: Path, parts: dict[str, Any], reading: Reading) -> Arrays:
    named = [reading.target.lower()] if reading.target else []
    usual = list(parts) if len(parts) == 1 else ["x", "data", "features", "arr_0"]
    features = next((k for k in usual if k in parts), None)
    labels = next((k for k in (*named, "y", "target", "labels", "arr_1") if k in parts), None)
    if features is None:
        raise InputError(f"{path} holds {listing(parts)}; name the arrays X and y")
    if named and labels not in (None, *named):
        raise InputError(f"{path} has no array {reading.target!r}; it holds {listing(parts)}")
    names = [str(name) for name in parts["columns"].tolist()] if "columns" in parts else None
    groups = parts.get(reading.group.lower()) if reading.group else None
    y = parts[labels] if labels and labels != features else None
    if y is not None and y.ndim == 2 and 1 in y.shape:  # MATLAB has no vectors
        y = (y.toarray() if hasattr(y, "toarray") else y).ravel()
    return Arrays(str(path), parts[features], y, names, groups)


def save_table(table: Table, path: Path, group: str) -> None:
    """As `read_array_file` reads it, with each row's node in the array called `group`."""
    arrays: dict[str, Any] = {"X": table.X if table.divisor == 1 else table.values}
    if table.sparse:
        matrix = table.X
        arrays = {"format": b"csr", "shape": matrix.shape, "data": matrix.data}
        arrays |= {"indices": matrix.indices, "indptr": matrix.indptr}
    if not isinstance(table.columns, Numbered):
        arrays["columns"] = np.array(table.columns)
    if table.y is not None:
        arrays["y"] = table.y
    if table.groups is not None:
        arrays[group] = table.groups
    if table.categories:
        arrays[_CATEGORIES] = json.dumps(table.categories)
    np.savez(path, **arrays)
