"""Tables from Python objects: arrays, scipy matrices, data frames and dicts of columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.tables import Numbered, Reading
from ..delimited import clean, encodable, parse_number
from ..errors import InputError
from . import categories
from .csv_files import as_labels
from .table import Roles, Table, assign_roles, check_shape, numbered

_REAL = "fiub"


@dataclass(frozen=True)
class Arrays:
    source: str
    data: Any
    labels: Any = None
    names: list[str] | None = None
    groups: Any = None  # each row's node
    format: str = "an array"


def _unmasked(data: Any) -> NDArray[Any]:
    """What a masked array hides is missing."""
    if not np.ma.is_masked(data):
        return np.asarray(data)
    numeric = data.dtype.kind in _REAL
    return np.where(
        np.ma.getmaskarray(data),
        np.nan if numeric else "",
        data.data if numeric else data.data.astype(str),
    )


def _cells(column: Any) -> list[str]:
    words = column.astype(str) if column.dtype.kind == "S" else column
    return ["" if value is None else str(value) for value in words.tolist()]


def _labels(column: Any) -> NDArray[Any]:
    values = _unmasked(column)
    if values.dtype.kind in "fiub":
        return values.astype(float)
    return as_labels(_cells(values), ".")


def from_arrays(given: Arrays, reading: Reading, notes: list[str]) -> Table:
    if hasattr(given.data, "tocsr"):
        return _from_sparse(given, reading, notes)
    names, columns, matrix = _columns(given)
    roles = _roles(given, names, reading, notes)
    count = len(columns[0])
    check_shape(given.source, count, len(roles.features))
    table = Table(
        given.source, [names[k] for k in roles.features], None, None, np.arange(count) + 1
    )
    texts = {k: _cells(columns[k]) for k in roles.features if columns[k].dtype.kind not in _REAL}
    samples = {k: cells[:1000] for k, cells in texts.items() if reading.categorical}
    categorical = categories.chosen(given.source, names, dict(samples), reading)
    if matrix is not None and len(roles.features) == len(columns) and not categorical:
        table.X = matrix
    else:
        table.X = np.zeros((count, len(roles.features)))
        plain = {k: cells for k, cells in texts.items() if k not in categorical}
        for place, k in enumerate(roles.features):
            if k not in categorical:
                table.X[:, place] = _numbers(table, k, plain, names) if k in texts else columns[k]
    if words := {
        place: _cells(columns[k]) for place, k in enumerate(roles.features) if k in categorical
    }:
        categories.expand(table, dict(words), ".")
    return _with_roles(table, given, roles, names, columns.__getitem__)


def _roles(given: Arrays, names: list[str], reading: Reading, notes: list[str]) -> Roles:
    names = names if given.groups is None else [*names, str(reading.group)]
    return assign_roles(given.source, names, reading, set(), given.labels is not None, notes)


def _columns(given: Arrays) -> tuple[list[str], list[Any], Any]:
    """The names, the columns, and the matrix that they are if that holds numbers alone."""
    source, data, names, matrix = given.source, given.data, given.names, None
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        keys = list(data if isinstance(data, Mapping) else data.columns)
        names, columns = (
            [encodable(str(key)) for key in keys],
            [_unmasked(data[key]) for key in keys],
        )
    else:
        try:
            matrix = _unmasked(data)
        except ValueError as error:
            raise InputError(f"{source} is not a table: {error}") from None
        if matrix.ndim not in (1, 2):
            raise InputError(f"{source} must have rows and columns, not the shape {matrix.shape}")
        matrix = matrix if matrix.ndim == 2 else matrix[:, None]
        check_shape(source, *matrix.shape)
        columns, names = list(matrix.T), names or numbered(matrix.shape[1])
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise InputError(f"{source} needs columns of one length, each with a name of its own")
    if len(names) != len(columns):
        raise InputError(f"{source} has {len(columns)} columns but {len(names)} names")
    return names, columns, matrix if matrix is not None and matrix.dtype.kind in "fiu" else None


def _numbers(table: Table, k: int, texts: dict[int, list[str]], names: list[str]) -> list[float]:
    known = {
        cell: categories.TRUTH.get(clean(cell).lower(), parse_number(cell, "."))
        for cell in set(texts[k])
    }
    numbers = [known[cell] for cell in texts[k]]
    if None in numbers:
        row = numbers.index(None)
        others = (
            names[j] for j, cells in texts.items() if any(map(categories.is_word, set(cells)))
        )
        raise categories.refuse_words(table.place(row, names[k]), texts[k][row], others)
    return [number or 0.0 for number in numbers]


def _with_roles(
    table: Table, given: Arrays, roles: Roles, names: list[str], column: Callable[[int], Any]
) -> Table:
    labels, count, table.format = given.labels, len(table), given.format
    if roles.target is not None:
        labels, table.target = column(roles.target), names[roles.target]
    if labels is not None:
        if np.shape(labels) not in ((count,), (count, 1)):
            raise InputError(
                f"{table.source} has {count} rows, but labels of shape {np.shape(labels)}"
            )
        table.y = _labels(_unmasked(labels).ravel())
    if roles.group is not None:
        groups = column(roles.group) if given.groups is None else given.groups
        if np.shape(groups) != (count,):
            raise InputError(
                f"{table.source} has {count} rows, but nodes of shape {np.shape(groups)}"
            )
        table.groups = np.array([str(name) for name in groups.tolist()])
    return table


def _from_sparse(given: Arrays, reading: Reading, notes: list[str]) -> Table:
    from scipy.sparse import csr_array

    if given.data.ndim != 2 or given.data.dtype.kind not in _REAL:
        raise InputError(f"{given.source} must have rows and columns of real numbers")
    if set(reading.categorical) - {"auto"}:
        raise InputError(f"{given.source}: --categorical does not apply to a sparse matrix")
    count, width = given.data.shape
    check_shape(given.source, count, width, given.data.nnz)
    matrix = csr_array(given.data, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # the caller's stays as it is
        matrix.sum_duplicates()
    names = given.names or numbered(width)
    if len(names) != width:
        raise InputError(f"{given.source} has {width} columns but {len(names)} names")
    roles = _roles(given, names, reading, notes)
    table = Table(
        given.source, given.names or Numbered(1, width), matrix, None, np.arange(count) + 1
    )
    if len(roles.features) < width:
        table.columns, table.X = [names[k] for k in roles.features], matrix[:, roles.features]
    return _with_roles(table, given, roles, names, lambda k: matrix[:, [k]].toarray()[:, 0])
