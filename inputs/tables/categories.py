"""`--categorical`: one 0/1 column for each value of a column, in sorted order, in its place."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...protocol.tables import Columns, Numbered, Reading
from ..delimited import MISSING, clean, is_number, is_text, parse_number
from ..errors import InputError, listing, number_text
from .table import Table, check_shape, find_column

TRUTH = {"true": 1.0, "false": 0.0}
GAPS = MISSING - {"none", "-"}  # these two can be the names of values

Categories = dict[str, list[str]]


def is_word(cell: str) -> bool:
    return is_text(cell) and clean(cell).lower() not in TRUTH


def chosen(
    source: str, names: list[str], samples: dict[int, Sequence[str]], reading: Reading
) -> list[int]:
    """Which feature columns are categorical. `samples` holds some cells of those that may be words."""
    asked = [name for name in reading.categorical if name != "auto" or name in names]
    found = {find_column(name, names, f"{source}: --categorical") for name in asked}
    for k, cells in samples.items() if len(asked) < len(reading.categorical) else ():
        # A column of numbers with a stray word is a mistake, and no category.
        if sum(map(is_word, cells)) > sum(map(is_number, cells)):
            found.add(k)
    return sorted(found)


def refuse_words(place: str, cell: str, columns: Iterable[str]) -> InputError:
    names = list(map(repr, columns))
    also = f" (these columns hold text: {listing(names, 40)})" * (len(names) > 1)
    return InputError(
        f"{place}: {cell!r} is not a number{also}; give --categorical auto or --categorical A,B to "
        "make 0/1 columns of them, or leave them out with --ignore"
    )


def _order(values: Iterable[str]) -> list[str]:
    found = set(values)
    if all(map(is_number, found)):
        return sorted(found, key=lambda value: parse_number(value, ".") or 0.0)
    return sorted(found)


def _value(cell: str, mark: str) -> str:
    if (word := clean(cell)).lower() in GAPS:
        return ""
    return (
        number_text(number)
        if is_number(word) and (number := parse_number(word, mark)) is not None
        else word
    )


def expand(table: Table, words: dict[int, Sequence[str]], mark: str) -> None:
    """`words` has the cells of some of the table's columns, by their place."""
    coded = {}
    for place, cells in words.items():
        value = {cell: _value(cell, mark) for cell in set(cells)}
        table.categories[table.columns[place]] = values = _order(filter(None, value.values()))
        code = {name: k for k, name in enumerate(values)}
        coded[place] = np.array([code.get(value[cell], -1) for cell in cells])
    columns = expanded(list(table.columns), table.categories)
    check_shape(table.source, len(table), len(columns))
    if len(set(columns)) < len(columns) or not all(table.categories.values()):
        raise InputError(
            f"{table.source}: a categorical column is empty, or gives the name of another column"
        )
    blocks: list[Any] = []
    for place, name in enumerate(table.columns):
        if place not in coded:
            blocks.append(table.X[:, place])
            continue
        blocks.append(
            (coded[place][:, None] == np.arange(len(table.categories[name]))).astype(float)
        )
        blocks[-1][coded[place] < 0] = np.nan
    table.columns, table.X = columns, np.column_stack(blocks)


def expanded(plain: list[str], categories: Categories) -> list[str]:
    return [
        column
        for name in plain
        for column in (
            [f"{name}={value}" for value in categories[name]] if name in categories else [name]
        )
    ]


def plain_columns(columns: Columns, categories: Categories) -> Columns:
    """The names before they were expanded."""
    if not categories or isinstance(columns, Numbered):
        return columns
    origin = {f"{name}={value}": name for name, values in categories.items() for value in values}
    return list(dict.fromkeys(origin.get(column, column) for column in columns))


def united(each: list[Categories]) -> Categories:
    """Each node's file may have only some of the values."""
    if any(set(one) != set(each[0]) for one in each):
        odd = {name for one in each for name in set(one) ^ set(each[0])}
        raise InputError(
            f"{listing(sorted(odd))} holds words in only some files; name it in --categorical"
        )
    return {name: _order(value for one in each for value in one[name]) for name in each[0]}
