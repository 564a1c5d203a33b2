"""Parquet files, and Arrow tables in Python. They need the extra lossnet[tables]."""

from pathlib import Path
from typing import Any

from ..delimited import encodable
from ..errors import InputError
from ..files import open_bytes, optional_library
from ..memory import check_memory
from .columns import Column, Frame, column_of, one_block
from .table import check_shape


def is_arrow(data: Any) -> bool:
    return hasattr(data, "column_names") and hasattr(data, "schema")


def read_parquet(path: Path) -> Frame:
    parquet, arrow = optional_library("pyarrow.parquet", path), optional_library("pyarrow", path)
    try:
        with open_bytes(path) as file:
            opened = parquet.ParquetFile(file)
            about = opened.metadata
            check_shape(str(path), about.num_rows, about.num_columns)
            sizes = (about.row_group(k).total_byte_size for k in range(about.num_row_groups))
            check_memory(str(path), 3 * sum(sizes))
            return from_arrow(opened.read(use_threads=False), str(path), "Parquet")
    except (arrow.ArrowException, UnicodeError) as error:
        raise InputError(f"{path} is not a valid Parquet file: {error}") from None


def _stored_index(table: Any) -> list[Any]:
    """What pandas noted. A tool that dropped those columns may have kept the note."""
    try:
        return list((table.schema.pandas_metadata or {}).get("index_columns", []))
    except (ValueError, TypeError, AttributeError):
        return []


def _typed(column: Any, source: str) -> Column:
    if hasattr(column.type, "index_type"):  # a dictionary
        column = column.cast(column.type.value_type)
    return column_of(column.to_numpy(zero_copy_only=False), source)


def from_arrow(table: Any, source: str, format: str) -> Frame:
    names, index = list(table.column_names), _stored_index(table)
    if len(set(names)) < len(names):
        raise InputError(f"{source} has two columns of one name; rename them")
    blocks = one_block(source, [_typed(column, source) for column in table.columns])
    stored = {k for k, name in enumerate(names) if name in index}
    return Frame(source, format, list(map(encodable, names)), blocks, stored)
