"""Tables from Python objects: arrays, scipy matrices, data frames and dicts of columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.tables import Numbered, Reading
from ..delimited import encodable
from ..errors import InputError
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


def _labels(column: Any) -> NDArray[Any]:
    values = np.asarray(column)
    if values.dtype.kind in "fiub":
        return values.astype(float)
    words = values.astype(str) if values.dtype.kind == "S" else values
    return as_labels(["" if value is None else str(value) for value in words.tolist()], ".")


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
    if matrix is not None and len(roles.features) == len(columns):
        table.X = matrix
    else:
        table.X = np.empty((count, len(roles.features)))
        for place, k in enumerate(roles.features):
            table.X[:, place] = _numbers(table, columns[k], names[k])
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
            [np.asarray(data[key]) for key in keys],
        )
    else:
        try:
            matrix = np.asarray(data)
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


def _numbers(table: Table, column: Any, name: str) -> Any:
    column = column if column.dtype.kind in _REAL else _labels(column)
    if column.dtype.kind not in _REAL:
        row = next(r for r, word in enumerate(column) if as_labels([word], ".").dtype.kind != "f")
        raise InputError(
            f"{table.place(row, name)}: {str(column[row])!r} is not a number; "
            "code it as numbers, or leave the column out with --ignore"
        )
    return column


def _with_roles(
    table: Table, given: Arrays, roles: Roles, names: list[str], column: Callable[[int], Any]
) -> Table:
    labels, count = given.labels, len(table)
    if roles.target is not None:
        labels, table.target = column(roles.target), names[roles.target]
    if labels is not None:
        if np.shape(labels) not in ((count,), (count, 1)):
            raise InputError(
                f"{table.source} has {count} rows, but labels of shape {np.shape(labels)}"
            )
        table.y = _labels(np.ravel(labels))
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
