"""Delays as they are kept: in an attribute, a table of nodes, or a table of round trips."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..delimited import clean, is_text, open_sheet, parse_number
from ..errors import InputError, listing
from .cells import GraphReading, is_id, node_name, quantity
from .sources import read_graph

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


def read_node_delays(
    path: Path, how: GraphReading, names: list[str], notes: list[str]
) -> Iterator[tuple[str, str, Any]]:
    """(where, node, delay) for each row."""
    with open_sheet(path, how.encoding, notes, comments=True) as sheet:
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
        mark = sheet.decimal_mark(how.decimal, ((line, c[columns[1]]) for line, c in rows))
        for line, cells in rows:
            node, cell = (cells[k] for k in columns)
            node = node if node in names else node_name(node)
            number = parse_number(cell, mark)
            yield f"{sheet.path}, line {line}", node, cell if number is None else number


class RoundTrips(NamedTuple):
    regions: list[str]
    times: dict[frozenset[str], list[float]]  # in ms, for a pair of regions or within one
    format: str


def read_round_trips(path: Path, how: GraphReading, notes: list[str]) -> RoundTrips:
    table, kind = read_graph(path, how._replace(format="auto", weighted=True), notes)
    times: dict[frozenset[str], list[float]] = {}
    for a, b, attributes in table.edges(data=True):
        what = f"{path}: the entry from {a} to {b}"
        named = [
            key for key in attributes if str(key).lower().startswith(("rtt", "weight", "ping"))
        ]
        if len(keys := named or list(attributes)) != 1:
            raise InputError(f"{what} must be one number, but has {listing(keys) or 'none'}")
        pair = frozenset((clean(str(a)), clean(str(b))))
        times.setdefault(pair, []).append(attribute_delay(attributes, keys[0], what))
    for region, time in table.graph.get("diagonal", {}).items():
        times[frozenset([clean(str(region))])] = [time]
    regions = [clean(str(region)) for region in table]
    if all(map(is_id, regions)):
        regions.sort(key=float)
    if not times:
        raise InputError(f"{path} holds no round trips")
    return RoundTrips(regions, times, kind)
