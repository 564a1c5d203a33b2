"""Each node's delay: 1, or from an attribute, then a table, then the choice of stragglers."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.errors import InputError
from ..inputs.graphs.delays import LONGEST, SHORTEST, attribute_delay, read_node_delays
from ..optim.vectors import Array
from .options import Options

Finder = Callable[[str, str], int]


def _table(options: Options, names: list[str], notes: list[str]) -> Iterator[tuple[str, str, Any]]:
    """(where, node, delay) for each entry of `--delays`."""
    if isinstance(options.delays, Mapping):
        yield from (("delays", str(node), delay) for node, delay in options.delays.items())
        return
    if not isinstance(options.delays, str):
        raise InputError("delays must be a file, or a mapping from node to delay")
    yield from read_node_delays(Path(options.delays), options.graph_reading, names, notes)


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
