"""Deal a table's rows to the nodes."""

import numpy as np

from ..inputs.errors import InputError, listing, suggest
from ..inputs.graphs.cells import node_name
from ..inputs.tables.table import Table
from ..optim.vectors import Indices
from . import values
from .network import Network

_KINDS = ("even", "sorted", "dirichlet", "column")
_BINS = 10  # numeric labels with more values than 20 are skewed by decile


def parse_split(spec: str) -> tuple[str, str]:
    kind, _, argument = spec.partition(":")
    kind = kind.strip().lower()
    if kind not in _KINDS or (argument and kind in ("even", "sorted")):
        raise InputError(f"--split {spec!r} is not known; {suggest(kind, _KINDS)}")
    if kind == "column" and not argument:
        raise InputError("--split column:NAME needs the name of the column")
    if kind == "dirichlet":
        try:
            values.positive(argument := argument or "0.5")
        except ValueError as error:
            raise InputError(f"--split {spec!r}: alpha {error}") from None
    return kind, argument


def hold_out(table: Table, share: float, seed: int) -> tuple[Table, Table]:
    """The rows to train on, and a random share of them that is kept for testing."""
    count = min(round(share * len(table)), len(table) - 1)
    if not count:
        return table, table.take(np.arange(0))
    order = np.random.default_rng([seed, 3]).permutation(len(table))
    return table.take(np.sort(order[count:])), table.take(np.sort(order[:count]))


def deal(table: Table, network: Network, spec: str, seed: int) -> list[Indices]:
    """The rows of each node. Every node gets at least one."""
    kind, argument = parse_split(spec)
    rows, nodes = len(table), len(network.names)
    if rows < nodes:
        raise InputError(
            f"{table.source} has fewer rows ({rows}) than the graph has nodes ({nodes})"
        )
    rng = np.random.default_rng([seed, 2])
    if kind == "even":
        return np.array_split(rng.permutation(rows), nodes)
    if kind == "column":
        owner = _named_owners(table, network, argument)
    elif table.y is None:
        raise InputError(f"--split {kind} needs labels; name their column with --target")
    elif kind == "sorted":
        return np.array_split(np.argsort(table.y, kind="stable"), nodes)
    else:
        owner = _skewed_owners(
            np.unique(table.y, return_inverse=True)[1], nodes, float(argument), rng
        )
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.cumsum(np.bincount(owner, minlength=nodes))[:-1])


def _named_owners(table: Table, network: Network, column: str) -> Indices:
    assert table.groups is not None
    names, first, inverse = np.unique(table.groups, return_index=True, return_inverse=True)
    owners = [
        network.find(name if name in network.index else node_name(name), table.place(row, column))
        for name, row in zip(names.tolist(), first.tolist(), strict=True)
    ]
    if empty := sorted(set(range(len(network.names))) - set(owners)):
        shown = listing(network.names[k] for k in empty)
        raise InputError(f"{table.source}: column {column!r} gives no rows to node {shown}")
    owner: Indices = np.array(owners)[inverse]
    return owner


def _skewed_owners(classes: Indices, nodes: int, alpha: float, rng: np.random.Generator) -> Indices:
    if classes.max() >= 2 * _BINS:
        classes = np.argsort(np.argsort(classes, kind="stable")) * _BINS // len(classes)
    owner = np.empty(len(classes), dtype=np.intp)
    for label in range(classes.max() + 1):
        rows = np.flatnonzero(classes == label)
        owner[rows] = rng.choice(nodes, len(rows), p=rng.dirichlet(np.full(nodes, alpha)))
    sizes = np.bincount(owner, minlength=nodes)
    for empty in np.flatnonzero(sizes == 0):
        richest = sizes.argmax()
        owner[(owner == richest).argmax()] = empty
        sizes[richest] -= 1
    return owner
