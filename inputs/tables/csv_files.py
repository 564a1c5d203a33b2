"""Data tables from CSV, TSV and their like, read in blocks so that memory stays near the array's."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from pathlib import Path
from sys import intern
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...optim.vectors import Array
from ...protocol.tables import Reading
from ..delimited import Row, Sheet, clean, is_number, is_text, open_sheet, parse_number
from ..errors import InputError
from . import categories
from .table import Roles, Table, assign_roles, check_shape

_INDEX_NAME = re.compile(r"(row[ _]?)?(id|index|idx|no\.?|nr\.?|num|number)|row|#|level_0", re.I)
_FOOTER = re.compile(r"(grand |sub)?totals?|sum|summe|mean|average|gesamt", re.I)
_FORMATS = {",": "CSV", "\t": "TSV", " ": "columns aligned with white space"}
_TRUE, _FALSE = (re.compile(rf"(?i)(?<![^|]){word}(?![^|])") for word in ("true", "false"))
_BLOCK_CELLS = 200_000


@dataclass(frozen=True)
class Layout:
    """What the first rows show of a file."""

    names: list[str]
    header: list[str]  # as written; empty if there is none
    roles: Roles
    idle: set[int]  # columns that hold no data
    blank: list[int]  # those of them that must stay empty
    mark: str
    categorical: list[int]


def read_csv(path: Path, reading: Reading, notes: list[str]) -> Table:
    with open_sheet(path, reading.encoding, notes) as sheet:
        table = read_sheet(sheet, reading, notes)
    table.format = _FORMATS.get(sheet.delimiter, f"CSV with {sheet.delimiter!r}")
    return table


def read_sheet(sheet: Sheet, reading: Reading, notes: list[str]) -> Table:
    sheet.skip_titles()
    return _body(sheet, _layout(sheet, reading, notes))


def _layout(sheet: Sheet, reading: Reading, notes: list[str]) -> Layout:
    source = str(sheet.path)
    names, header = _names(sheet, reading, notes)
    if not sheet.head:
        raise InputError(f"{source} has a header but no rows of data")
    idle = _idle_columns(sheet, names, reading, notes)
    names = [name or str(k + 1) for k, name in enumerate(names)]
    roles = assign_roles(source, names, reading, idle, False, notes)
    name, uses = Counter(names[k] for k in roles.features).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{source}: {uses} columns are called {name!r}; rename them")
    heads = {
        k: [cells[k] for _, cells in sheet.head if k < len(cells)]
        for k in roles.features
        if reading.categorical
    }
    categorical = [
        k for k in categories.chosen(source, names, dict(heads), reading) if k in roles.features
    ]
    numeric = [*roles.features, *([] if roles.target is None else [roles.target])]
    sample = ((line, cells[k]) for line, cells in sheet.head for k in numeric if k < len(cells))
    blank = [k for k in idle if k and not header[k:][:1] > [""] and names[k] == str(k + 1)]
    blank = [k for k in blank if names[k] not in reading.ignore]
    return Layout(
        names, header, roles, idle, blank, sheet.decimal_mark(reading.decimal, sample), categorical
    )


def _blocks(sheet: Sheet, layout: Layout) -> Iterator[list[Row]]:
    source, width, rows = str(sheet.path), len(layout.names), iter(sheet)
    last = None
    while block := list(islice(rows, 1 + _BLOCK_CELLS // width)):
        for _, cells in block if sheet.delimiter == "\t" else ():
            if len(cells) > width == sum(map(bool, cells)):  # tabs doubled to line the columns up
                cells[:] = filter(None, cells)
        block = [row for row in block if _fits(source, row, layout.header, width, layout.blank)]
        last = block[-1] if block else None
        yield block
    if last and any(_FOOTER.fullmatch(clean(last[1][k]).rstrip(":")) for k in layout.idle):
        raise InputError(f"{source}, row {last[0]} looks like a row of totals; remove it")


def _body(sheet: Sheet, layout: Layout) -> Table:
    source, names, roles = str(sheet.path), layout.names, layout.roles
    values, lines, labels, groups = [], [], [], []
    words: dict[int, list[str]] = {k: [] for k in layout.categorical}
    for block in _blocks(sheet, layout):
        if roles.target is not None:
            labels += [cells[roles.target] for _, cells in block]
        for k, seen in words.items():
            for _, cells in block:
                seen.append(intern(cells[k]))
                cells[k] = "0"
        values.append(_numbers(source, block, roles.features, names, layout.mark))
        lines += [line for line, _ in block]
        if roles.group is not None:
            groups += [clean(cells[roles.group]) for _, cells in block]
        check_shape(source, len(lines), len(roles.features))
    columns = [names[k] for k in roles.features]
    table = Table(source, columns, np.concatenate(values), None, np.array(lines))
    if words:
        categories.expand(
            table, {roles.features.index(k): seen for k, seen in words.items()}, layout.mark
        )
    if roles.target is not None:
        table.target, table.y = names[roles.target], as_labels(labels, layout.mark)
    if roles.group is not None:
        table.groups = np.array(groups)
    return table


def _names(sheet: Sheet, reading: Reading, notes: list[str]) -> tuple[list[str], list[str]]:
    """The columns' names, and the header row as written (empty if there is none)."""
    written = [clean(cell) for cell in sheet.head[0][1]]
    below = [cells for _, cells in sheet.head[1:20]]
    top = list(written)
    if top[0].startswith("#") and top[0].upper() != "#N/A":  # as numpy.savetxt writes a header
        top[0] = top[0][1:].strip() or "#"
        top = top[1:] if top[0] == "#" and len(top) > sheet.width else top
    if reading.header != "auto":
        headed = reading.header == "yes"
    else:
        over_numbers = [
            is_text(cell) and any(is_number(cells[k]) for cells in below if k < len(cells))
            for k, cell in enumerate(top)
        ]
        headings = top if top[0] else top[1:]  # pandas numbers unnamed columns from 0
        counting = len(headings) > 2 and headings == [str(k) for k in range(len(headings))]
        headed = any(over_numbers) or counting or not any(map(is_number, top))
        asked = [name.casefold() for name in (reading.target, reading.group) if name]
        named = any(cell.casefold() in asked for cell in top if is_text(cell))
        if counting or (headed and not named and sum(map(is_number, top)) > sum(over_numbers)):
            notes.append(
                f"{sheet.path.name}: took line {sheet.head[0][0]} as the header, though it holds "
                "numbers; if it is data, give --header no"
            )
    if not headed:
        notes.append(f"{sheet.path.name} has no header; its columns are numbered from 1")
        return [""] * sheet.width, []
    del sheet.head[0]
    if len(top) == sheet.width - 1:
        # Either R's row names, which have no heading, or a delimiter at the end of each row.
        trailing = not any(clean(cells[-1]) for cells in below)
        firsts = [clean(cells[0]) for cells in below]
        if trailing:
            top = [*top, ""]
        elif all(map(is_text, firsts)) or _counts_rows(firsts):
            top = ["", *top]
    return top, written


def _counts_rows(cells: list[str]) -> bool:
    return len(cells) > 1 and any(
        cells == [str(k + first) for k in range(len(cells))] for first in (0, 1)
    )


def _idle_columns(sheet: Sheet, names: list[str], reading: Reading, notes: list[str]) -> set[int]:
    """Columns that hold no data: those empty with no name, and a leading index."""

    def column(k: int) -> list[str]:
        return [clean(cells[k]) if k < len(cells) else "" for _, cells in sheet.head]

    skip = {k for k, name in enumerate(names) if not name and not any(column(k))}
    asked = {name.casefold() for name in (reading.target, reading.group, *reading.ignore) if name}
    for k, name in enumerate(names[:2]):
        if k in skip or name.casefold() in asked or str(k + 1) in asked:
            break
        unnamed = any(names) and (not name or name.startswith("Unnamed: "))
        if unnamed or (_INDEX_NAME.fullmatch(name) and len(set(column(k))) == len(sheet.head)):
            skip.add(k)
            notes.append(f"{sheet.path.name}: left out column {name or k + 1!r} as a row index")
            continue
        if len(sheet.head) > 4 and _counts_rows(column(k)):
            notes.append(
                f"{sheet.path.name}: column {name or k + 1!r} counts the rows, and is used as a "
                "feature; if it is an index, leave it out with --ignore"
            )
        break
    return skip


def _fits(source: str, row: Row, header: list[str], width: int, blank: list[int]) -> bool:
    """Check a row's length. False for a repeat of the header, as in files joined end to end."""
    line, cells = row
    if len(cells) != width:
        if any(map(clean, cells[width:])) or any(k not in blank for k in range(len(cells), width)):
            raise InputError(f"{source}, row {line} has {len(cells)} cells, not {width}")
        cells[:] = [*cells, *[""] * len(blank)][:width]
    for k in blank:
        if clean(cells[k]):
            raise InputError(f"{source}, row {line}: column {k + 1} has a value but no heading")
    return not (header and cells[-1] == header[-1] and [clean(c) for c in cells] == header
                and any(map(is_text, header)))  # fmt: skip


def _numbers(
    source: str, block: list[Row], wanted: list[int], names: list[str], mark: str
) -> Array:
    pick = itemgetter(*wanted, wanted[0])  # the extra one keeps the result a tuple
    lines = ["|".join(pick(cells)) for _, cells in block]
    if lines and re.search("(?i)true|false", lines[0]):
        lines = [_FALSE.sub("0", _TRUE.sub("1", line)) for line in lines]
    if mark == ",":  # a point may then be a thousands mark, which is for the slow path to judge
        lines = [line.replace(".", "?").replace(",", ".") for line in lines]
    with contextlib.suppress(ValueError):
        quick = np.loadtxt(lines or ["0"], delimiter="|", comments=None, ndmin=2)
        if quick.shape == (len(block), len(wanted) + 1):
            return quick[:, :-1]
    values = np.empty((len(block), len(wanted)))
    known: dict[str, float | None] = {}
    for r, (line, cells) in enumerate(block):
        for c, k in enumerate(wanted):
            if (cell := cells[k]) not in known:
                known[cell] = categories.TRUTH.get(clean(cell).lower(), parse_number(cell, mark))
            if (number := known[cell]) is not None:
                values[r, c] = number
                continue
            place = f"{source}, row {line}, column {names[k]!r}"
            if is_number(cell):
                hint = f"other cells have {mark!r} as their decimal mark; see --decimal"
                raise InputError(f"{place}: {cell!r} is not a number; {hint}")
            texts = (
                j for j in wanted if any(map(categories.is_word, {row[j] for _, row in block}))
            )
            raise categories.refuse_words(place, cell, (names[j] for j in texts))
    return values


def as_labels(cells: list[str], mark: str) -> NDArray[Any]:
    """Numbers if all are; else words, with the empty word for a missing one."""
    numbers = {cell: parse_number(cell, mark) for cell in set(cells)}
    if None not in numbers.values():
        return np.array([numbers[cell] for cell in cells], dtype=float)
    words = {
        cell: "" if clean(cell).lower() in categories.GAPS else clean(cell) for cell in numbers
    }
    return np.array([words[cell] for cell in cells])
