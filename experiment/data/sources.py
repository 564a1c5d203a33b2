"""Tables from any source: which reader a file or an object needs."""

from pathlib import Path
from typing import Any

from ...protocol.tables import Reading
from ..errors import InputError
from ..files import open_bytes, suffix
from . import libsvm
from .arrays import Arrays, from_arrays
from .csv_files import read_csv
from .idx import is_idx, read_idx
from .numpy_files import read_numpy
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
    with open_bytes(path) as file:
        start = file.read(1 << 16)
    if start.startswith(b"\x93NUMPY") or suffix(path) in (".npy", ".npz"):
        return read_numpy(path, reading, notes)
    if is_idx(start):
        return read_idx(path, reading, notes)
    text = start.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    if suffix(path) in (".libsvm", ".svm", ".svmlight") or libsvm.SIGNATURE.search(text):
        return libsvm.read_libsvm(path, reading, notes)
    return read_csv(path, reading, notes)
