"""Which node stands in which region of a table of round trips."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.delimited import clean
from ..inputs.errors import InputError, listing, suggest
from ..inputs.graphs.cells import is_id
from ..inputs.graphs.delays import read_round_trips
from ..optim.vectors import Array, Indices
from .options import Options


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
    regions, times, kind = read_round_trips(path, options.graph_reading, notes)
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
