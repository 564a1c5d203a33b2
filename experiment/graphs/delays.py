"""Each node's delay: 1, or from an attribute, then a table, then the choice of stragglers."""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...optim.vectors import Array
from ..delimited import clean, is_text, open_sheet, parse_number
from ..errors import InputError, listing
from ..options import Options
from .cells import node_name, quantity

Finder = Callable[[str, str], int]
SHORTEST, LONGEST = 1e-6, 1e12


def attribute_delay(data: Mapping[Any, Any], attribute: str, what: str) -> float:
    key = attribute if attribute in data else None
    key = key or next((k for k in data if str(k).lower() == attribute.lower()), None)
    if key is None:
        raise InputError(f"{what} has no attribute {attribute!r}; it has {listing(data) or 'none'}")
    given: Any = quantity(data[key]) if isinstance(data[key], str) else data[key]
    try:
        value = float(given)
    except (TypeError, ValueError, OverflowError):
        value = math.nan
    if not 0 <= value <= LONGEST:
        raise InputError(f"{what} has {attribute} = {data[key]!r}, which is not a delay")
    return value


def _table(options: Options, names: list[str], notes: list[str]) -> Iterator[tuple[str, str, Any]]:
    """(where, node, delay) for each entry of `--delays`."""
    if isinstance(options.delays, Mapping):
        yield from (("delays", str(node), delay) for node, delay in options.delays.items())
        return
    if not isinstance(options.delays, str):
        raise InputError("delays must be a file, or a mapping from node to delay")
    with open_sheet(Path(options.delays), options.encoding, notes, comments=True) as sheet:
        sheet.skip_titles()
        rows = [(line, [clean(cell) for cell in cells]) for line, cells in sheet]
        top = [cell.lower() for cell in rows[0][1]]
        columns = [k for k in range(sheet.width) if any(c[k : k + 1] > [""] for _, c in rows)]
        if any(is_text(cell) for cell in top[1:]) and not set(rows[0][1]) & set(names):
            rows = rows[1:]
            nodes = [k for k, word in enumerate(top) if word.startswith(("node", "name", "host"))]
            delays = [k for k, word in enumerate(top) if "delay" in word]
            if len(delays) == 1 and (others := [k for k in nodes if k not in delays]):
                columns = [others[0], delays[0]]
            elif not top[0]:
                columns = columns[-2:]
            elif len(columns) == 2 and delays == columns[:1]:
                columns.reverse()
        if len(columns) != 2 or not rows:
            raise InputError(
                f"{sheet.path} needs two columns, node and delay, and at least one row"
            )
        for line, cells in rows:
            if len(cells) <= max(columns) or any(cells[max(sheet.width, len(top)) :]):
                raise InputError(f"{sheet.path}, line {line} is not a node and its delay")
        mark = sheet.decimal_mark(options.decimal, ((line, c[columns[1]]) for line, c in rows))
        for line, cells in rows:
            node, cell = (cells[k] for k in columns)
            node = node if node in names else node_name(node)
            number = parse_number(cell, mark)
            yield f"{sheet.path}, line {line}", node, cell if number is None else number


def node_delays(
    find: Finder,
    names: list[str],
    data: list[Mapping[Any, Any]],
    options: Options,
    notes: list[str],
) -> tuple[Array, list[int]]:
    """The delays, and which nodes are stragglers."""
    delays = np.ones(len(names))
    entries: list[tuple[str, str, Any]] = []
    if options.node_delay:
        for name, attributes in zip(names, data, strict=True):
            delay = attribute_delay(attributes, options.node_delay, f"node {name}")
            entries.append(("--node-delay", name, delay * options.delay_scale))
    listed = [] if options.delays is None else list(_table(options, names, notes))
    seen: dict[str, Any] = {}
    for where, name, delay in listed:
        if seen.setdefault(name, delay) is not delay and seen[name] != delay:
            raise InputError(f"{where}: node {name!r} is listed twice, with different delays")
    for where, name, delay in entries + listed:
        if not isinstance(delay, int | float | np.number) or not SHORTEST <= delay <= LONGEST:
            raise InputError(
                f"{where}: the delay of node {name!r} is {delay!r}; "
                f"it must be a positive number of units, from {SHORTEST:g} to {LONGEST:g}"
            )
        delays[find(name, where)] = delay

    if options.stragglers and options.straggler_nodes:
        raise InputError("give either --stragglers or --straggler-nodes, not both")
    slow = {find(name, "--straggler-nodes") for name in options.straggler_nodes}
    if options.stragglers:
        order = np.random.default_rng([options.seed, 1]).permutation(len(names))
        slow = set(order[: max(1, round(options.stragglers * len(names)))].tolist())
    delays[sorted(slow)] = options.slowdown
    return delays, sorted(slow)
