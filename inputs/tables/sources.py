"""Tables from any source: which reader a file or an object needs."""

from pathlib import Path
from typing import Any

from ...protocol.tables import Reading
from ..errors import InputError
from ..files import start_of, suffix
from ..matrix_files import matrix_format
from . import libsvm
from .arrays import Arrays, from_arrays
from .csv_files import read_csv
from .idx import is_idx, read_idx
from .numpy_files import read_array_file
from .office_files import is_workbook, read_parquet, read_workbook
from .table import Table, without_gaps


def read_table(data: Any, labels: Any, reading: Reading, notes: list[str]) -> Table:
    """`labels` is an array given beside `data` in Python, or None."""
    if isinstance(data, str):
        if labels is not None:
            raise InputError("with a file, target must name a column")
        table = _read_file(Path(data), reading, notes)
    else:
        if isinstance(data, tuple) and len(data) == 2:
            data, labels = data
        table = from_arrays(
            Arrays("test" if reading.held_out else "data", data, labels), reading, notes
        )
    return without_gaps(table, reading, notes)


def _read_file(path: Path, reading: Reading, notes: list[str]) -> Table:
    start = start_of(path)
    if (kind := matrix_format(path)) is not None:
        return read_array_file(path, kind, reading, notes)
    if start.startswith(b"PAR1"):
        return read_parquet(path, reading, notes)
    if is_workbook(start):
        return read_workbook(path, reading, notes)
    if is_idx(start):
        return read_idx(path, reading, notes)
    text = start.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    if suffix(path) in (".libsvm", ".svm", ".svmlight") or libsvm.SIGNATURE.search(text):
        return libsvm.read_libsvm(path, reading, notes)
    return read_csv(path, reading, notes)
