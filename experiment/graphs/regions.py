"""A table of round trips between regions, and which node stands in which."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...optim.vectors import Array, Indices
from ..delimited import clean
from ..errors import InputError, listing, suggest
from ..options import Options
from .cells import is_id
from .delays import attribute_delay
from .sources import read_graph


def _place(
    names: list[str], data: list[Mapping[Any, Any]], regions: list[str], where: str
) -> tuple[list[str], str]:
    known = set(regions)
    if all("region" in attributes for attributes in data):
        wanted, how = (
            [clean(str(attributes["region"])) for attributes in data],
            "by their attribute region",
        )
    elif known.issuperset(names) or any(name in known and not is_id(name) for name in names):
        wanted, how = names, "by name"
    else:
        return [regions[k % len(regions)] for k in range(len(names))], "in order"
    for name in wanted:
        if name not in known:
            raise InputError(f"{where} has no region {name!r}; {suggest(name, regions)}")
    return wanted, how


def table_round_trips(
    options: Options,
    names: list[str],
    data: list[Mapping[Any, Any]],
    edges: Indices,
    notes: list[str],
) -> tuple[Array, str]:
    """Each edge's round trip in ms, the mean of its two directions; and what was read, in words."""
    path = Path(str(options.rtt))
    plain = replace(options, graph_format="auto", rtt="weight")  # so its numbers matter
    table, kind = read_graph(path, plain, notes)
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
    places, how = _place(names, data, regions, str(path))
    found = []
    for i, j in edges.tolist():
        if (pair := frozenset((places[i], places[j]))) not in times:
            raise InputError(
                f"{path} has no round trip from {places[i]} to {places[j]}, "
                f"where the neighbours {names[i]} and {names[j]} are placed ({how})"
            )
        found.append(sum(times[pair]) / len(times[pair]))
    used = listing(dict.fromkeys(places), 12)
    return np.array(
        found
    ), f"{path.name}: {kind}, {len(regions)} regions; nodes are placed {how} in {used}"
