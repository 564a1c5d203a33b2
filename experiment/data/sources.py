"""Tables from any source: CSV, LIBSVM, .npy and .npz files, arrays and data frames."""

import re
import zipfile
from array import array
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.tables import Reading
from ..errors import InputError, listing
from ..files import open_bytes, open_text, suffix
from .csv_files import as_labels, read_csv
from .table import Table, assign_roles, check_shape, numbered, without_gaps

_SPARSE_LINE = re.compile(
    r"^[ \t]*[-+.\w]+[ \t]+(qid:\d+ +)?\d+:[-+.\deE]+([ \t]+\d+:|[ \t]*$)", re.M
)


def read_table(data: Any, labels: Any, reading: Reading, notes: list[str]) -> Table:
    """`labels` is an array given beside `data` in Python, or None."""
    if isinstance(data, str):
        if labels is not None:
            raise InputError("with a file, target must name a column")
        table = _read_file(Path(data), reading, notes)
    else:
        if isinstance(data, tuple) and len(data) == 2:
            data, labels = data
        table = _from_arrays("data", data, labels, None, None, reading, notes)
    return without_gaps(table, reading, notes)


def _read_file(path: Path, reading: Reading, notes: list[str]) -> Table:
    with open_bytes(path) as file:
        start = file.read(1 << 16)
    if start.startswith(b"\x93NUMPY") or suffix(path) in (".npy", ".npz"):
        return _read_numpy(path, reading, notes)
    text = start.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    if suffix(path) in (".libsvm", ".svm", ".svmlight") or _SPARSE_LINE.search(text):
        return _read_libsvm(path, reading, notes)
    return read_csv(path, reading, notes)


def _read_numpy(path: Path, reading: Reading, notes: list[str]) -> Table:
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return _from_arrays(str(path), loaded, None, None, None, reading, notes)
        with loaded:
            parts = {key.lower(): loaded[key] for key in loaded.files}
    except InputError:
        raise
    except (ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a numpy file of numbers: {error}") from None
    named = [reading.target.lower()] if reading.target else []
    features = next((k for k in ("x", "data", "features", "arr_0") if k in parts), None)
    features = features or (next(iter(parts)) if len(parts) == 1 else None)
    labels = next((k for k in (*named, "y", "target", "labels", "arr_1") if k in parts), None)
    if features is None:
        raise InputError(f"{path} holds {listing(parts)}; name the arrays X and y")
    if named and labels not in (None, *named):
        raise InputError(f"{path} has no array {reading.target!r}; it holds {listing(parts)}")
    names = parts["columns"].tolist() if "columns" in parts else None
    groups = parts.get(reading.group.lower()) if reading.group else None
    y = parts[labels] if labels else None
    return _from_arrays(str(path), parts[features], y, names, groups, reading, notes)


def _labels(column: Any) -> NDArray[Any]:
    values = np.asarray(column)
    if values.dtype.kind in "fiub":
        return values.astype(float)
    words = values.astype(str) if values.dtype.kind == "S" else values
    return as_labels(["" if value is None else str(value) for value in words.tolist()], ".")


def _from_arrays(
    source: str,
    data: Any,
    labels: Any,
    names: list[str] | None,
    groups: Any,
    reading: Reading,
    notes: list[str],
) -> Table:
    columns: list[Any]
    if hasattr(data, "toarray"):  # scipy's sparse matrices
        check_shape(source, data.shape[0], data.shape[1], reading)
        data = data.toarray()
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        keys = list(data if isinstance(data, Mapping) else data.columns)
        names, columns = [str(key) for key in keys], [np.asarray(data[key]) for key in keys]
    else:
        try:
            matrix = np.asarray(data)
        except ValueError as error:
            raise InputError(f"{source} is not a table: {error}") from None
        if matrix.ndim not in (1, 2):
            raise InputError(f"{source} must have rows and columns, not the shape {matrix.shape}")
        columns = list(matrix.T) if matrix.ndim == 2 else [matrix]
        names = names or numbered(len(columns))
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise InputError(f"{source} needs columns of one length, each with a name of its own")
    if len(names) != len(columns):
        raise InputError(f"{source} has {len(columns)} columns but {len(names)} names")
    if groups is not None:
        names, columns = [*names, str(reading.group)], [*columns, groups]
    roles = assign_roles(source, names, reading, set(), labels is not None, notes)
    count = len(columns[0])
    check_shape(source, count, len(roles.features), reading)
    features = np.empty((count, len(roles.features)))
    table = Table(source, [names[k] for k in roles.features], features, None, np.arange(count) + 1)
    for place, k in enumerate(roles.features):
        column = columns[k] if columns[k].dtype.kind in "fiub" else _labels(columns[k])
        if column.dtype.kind not in "fiub":
            row = next(
                r for r, word in enumerate(column) if as_labels([word], ".").dtype.kind != "f"
            )
            raise InputError(
                f"{table.place(row, names[k])}: {str(column[row])!r} is not a number; "
                "code it as numbers, or leave the column out with --ignore"
            )
        features[:, place] = column
    if roles.target is not None:
        labels, table.target = columns[roles.target], names[roles.target]
    if labels is not None:
        if np.shape(labels) not in ((count,), (count, 1)):
            raise InputError(f"{source} has {count} rows, but labels of shape {np.shape(labels)}")
        table.y = _labels(np.ravel(labels))
    if roles.group is not None:
        table.groups = np.array([str(name) for name in columns[roles.group].tolist()])
    return table


def _read_libsvm(path: Path, reading: Reading, notes: list[str]) -> Table:
    """scikit-learn's reader would be a heavy dependency, and its errors name no line."""
    labels, counts, places, values = [], [], array("i"), array("d")
    lines: list[int] = []
    widest = 0
    with open_text(path, reading.encoding, notes) as file:
        for number, line in enumerate(file, 1):
            if not (words := line.partition("#")[0].split()):
                continue
            try:
                pairs = [word.split(":") for word in words[1:] if not word.startswith("qid:")]
                indices = [int(index) for index, _ in pairs]
                values.extend([float(value) for _, value in pairs])
                if ":" in words[0] or len(set(indices)) < len(indices) or min(indices or [0]) < 0:
                    raise ValueError
            except ValueError:
                raise InputError(
                    f"{path}, row {number} is not LIBSVM's `label index:value …`, each index once"
                ) from None
            widest = max([widest, *indices])
            check_shape(str(path), len(lines) + 1, widest, reading)
            places.extend(indices)
            labels.append(words[0])
            lines.append(number)
            counts.append(len(indices))
    if not widest and not places:
        raise InputError(f"{path} has no features")
    if reading.ignore or reading.group:
        raise InputError(f"{path}: --ignore and --split column: do not apply to LIBSVM files")
    first = min(min(places), 1)
    features = np.zeros((len(lines), widest + 1 - first))
    rows = np.repeat(np.arange(len(lines), dtype=np.int32), counts)
    features[rows, np.frombuffer(places, np.intc) - first] = np.frombuffer(values)
    names = [str(k) for k in range(first, widest + 1)]
    return Table(str(path), names, features, as_labels(labels, "."), np.array(lines), ragged=True)
