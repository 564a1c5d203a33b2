"""Tables from .npy and .npz files, those of scipy.sparse.save_npz among them."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.tables import Numbered, Reading
from ..errors import InputError, listing
from .arrays import Arrays, from_arrays
from .table import Table


def read_numpy(path: Path, reading: Reading, notes: list[str]) -> Table:
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            given = Arrays(str(path), loaded)
        else:
            with loaded:
                given = _named_arrays(
                    path, {key.lower(): loaded[key] for key in loaded.files}, reading
                )
    except InputError:
        raise
    except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a numpy file of numbers: {error}") from None
    return from_arrays(given, reading, notes)


def _named_arrays(path: Path, parts: dict[str, Any], reading: Reading) -> Arrays:
    if {"format", "shape", "data"} <= set(parts):
        from scipy.sparse import load_npz

        parts["x"] = load_npz(path)
        if parts["x"].format in ("csr", "csc", "bsr"):
            parts["x"].check_format(full_check=True)  # or a bad index would crash the process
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
    return Arrays(str(path), parts[features], parts[labels] if labels else None, names, groups)


def save_table(table: Table, path: Path, group: str) -> None:
    """As `read_numpy` reads it, with each row's node in the array called `group`."""
    arrays: dict[str, Any] = {"X": table.X}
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
    np.savez(path, **arrays)
