"""Parquet files and Excel workbooks. Both need the extra lossnet[tables]."""

import csv
import io
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ...protocol.tables import Reading
from ..delimited import sheet_of
from ..errors import InputError, listing
from ..files import open_bytes
from ..memory import check_memory
from .arrays import Arrays, from_arrays
from .csv_files import read_sheet
from .table import Table, check_shape


def _library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"reading {path} needs the extra lossnet[tables]: {error}") from None


def read_parquet(path: Path, reading: Reading, notes: list[str]) -> Table:
    parquet, arrow = _library("pyarrow.parquet", path), _library("pyarrow", path)
    try:
        with open_bytes(path) as file:
            opened = parquet.ParquetFile(file)
            about = opened.metadata
            check_shape(str(path), about.num_rows, about.num_columns)
            check_memory(
                str(path),
                3 * sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)),
            )
            table = opened.read(use_threads=False)
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        if len(set(table.column_names)) < len(table.column_names):
            raise InputError(f"{path} has two columns of one name; rename them")
        columns = {name: _plain(table[name], arrow) for name in table.column_names}
    except arrow.ArrowException as error:
        raise InputError(f"{path} is not a valid Parquet file: {error}") from None
    for name in index:
        if isinstance(name, str) and name not in (reading.target, reading.group, *reading.ignore):
            del columns[name]
            notes.append(f"{path.name}: left out column {name!r} as a row index")
    return from_arrays(Arrays(str(path), columns, format="Parquet"), reading, notes)


def _plain(column: Any, arrow: Any) -> Any:
    if arrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.to_numpy()


def is_workbook(start: bytes) -> bool:
    return start.startswith(b"PK\x03\x04") and (b"xl/" in start or b"[Content_Types].xml" in start)


def _as_text(path: Path, wanted: str | None) -> tuple[str, io.StringIO]:
    """The name of the sheet, and its cells as CSV."""
    with open_bytes(path) as file:
        check_memory(
            str(path), 3 * sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        )
        book = _library("openpyxl", path).load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write wrong ones
        filled = {
            s.title: s
            for s in book.worksheets
            if any(any(c is not None for c in row) for row in s.values)
        }
        names = [name for name in filled if wanted is None or name.casefold() == wanted.casefold()]
        if len(names) != 1:
            raise InputError(
                f"{path} has cells in the sheets: {listing(filled) or 'none'}; name one with --sheet"
            )
        rows = [list(row) for row in filled[names[0]].values]
    width = max(map(len, rows))
    check_shape(str(path), len(rows), width)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        row + [None] * (width - len(row)) for row in rows
    )
    text.seek(0)
    return names[0], text


def read_workbook(path: Path, reading: Reading, notes: list[str]) -> Table:
    try:
        name, text = _as_text(path, reading.sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises all kinds for a damaged file
        raise InputError(f"{path} is not a valid xlsx workbook: {error}") from None
    with sheet_of(path, text, notes, delimiter=",") as sheet:
        table = read_sheet(sheet, replace(reading, decimal="point"), notes)
    table.format = f"the sheet {name!r} of a workbook"
    return table
