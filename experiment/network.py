"""From whatever graph the user gave to a simple, connected, numbered one with delays."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from ..inputs.delimited import clean
from ..inputs.errors import InputError, listing, suggest
from ..inputs.graphs.cells import Parsed
from ..inputs.graphs.delays import attribute_delay, is_unanswered, mean_trip
from ..inputs.graphs.generators import check_size, generate, is_generated
from ..inputs.graphs.matrices import from_matrix
from ..inputs.graphs.sources import read_graph
from ..optim.paths import diameter
from ..optim.spectral import Spectrum
from ..optim.vectors import Array, Indices
from .delays import node_delays, uplinks
from .options import Options
from .regions import note_unit, table_round_trips
from .values import duration

SHORTEST_RTT = 0.02  # ms; with none at all, exchanges would never end


@dataclass(frozen=True)
class Network:
    names: list[str]
    edges: Indices  # one row for each edge, lower node first
    node_delay: Array
    delay: Array  # τ of each edge
    stragglers: list[int]
    read: tuple[str, ...] = ()  # what the inputs were taken for, in words
    rtt: Array | None = None  # under physical time, in ms; `delay` is then an exchange's time
    megabits: Array | None = None  # a second, on each node's uplink

    @property
    def uplink(self) -> Array:
        """Bytes a millisecond."""
        return np.full(len(self.names), np.inf) if self.megabits is None else 125 * self.megabits

    @cached_property
    def index(self) -> Mapping[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(len(self.names), self.edges)

    @cached_property
    def limit(self) -> float:
        """The units that news needs to cross the graph."""
        return diameter(self.spectrum, self.delay if self.rtt is None else self.rtt / 2)

    @cached_property
    def line_up(self) -> Indices:
        """The nodes along the graph's slowest mode, where neighbours stand near each other."""
        return np.argsort(self.spectrum.gap(np.ones(len(self.edges)))[1], kind="stable")

    def find(self, name: str, where: str) -> int:
        if (name := clean(name)) not in self.index:
            raise InputError(
                f"{where}: the graph has no node {name!r}; {suggest(name, self.names)}"
            )
        return self.index[name]


def given_graph(options: Options, notes: list[str]) -> Parsed:
    source = options.graph
    if isinstance(source, nx.Graph):
        return Parsed(source, "networkx")
    if isinstance(source, np.ndarray) or hasattr(source, "tocoo"):
        return from_matrix(source, None, "graph")
    if not isinstance(source, str):
        raise InputError(
            "graph must be a spec such as 'cycle:50', a file, a networkx graph or an adjacency "
            f"array, not {type(source).__name__}"
        )
    if is_generated(source) and not Path(source).is_file():
        return Parsed(generate(source, options.seed), "generated")
    return read_graph(Path(source), options.graph_reading, notes)


def _check_flags(options: Options) -> None:
    files = options.files()
    if options.rtt_column and "rtt" not in files:
        raise InputError(
            "--rtt-column needs a table in --rtt FILE; name an attribute in --rtt itself"
        )
    scaled = options.node_delay or options.edge_delay or options.rtt_attribute or "rtt" in files
    if options.delay_scale != 1 and not scaled:
        raise InputError(
            "--delay-scale needs --node-delay, --edge-delay, or a file or attribute in --rtt"
        )
    if options.graph_format != "auto" and not {"graph", "rtt"} & set(files):
        raise InputError("--graph-format needs a file in --graph or --rtt")


def build_network(options: Options, notes: list[str]) -> Network:
    _check_flags(options)
    graph, kind = given_graph(options, notes)
    if not len(graph):
        raise InputError("the graph has no nodes")
    check_size("the graph", len(graph), graph.number_of_edges())
    label = {node: clean(str(node)) for node in graph}
    name, uses = Counter(label.values()).most_common(1)[0]
    if uses > 1:
        raise InputError(f"two nodes of the graph have the name {name!r}")
    nodes = list(graph)
    if all(re.fullmatch(r"-?[0-9]{1,100}", name) for name in label.values()):
        nodes.sort(key=lambda node: int(label[node]))
    names = [label[node] for node in nodes]
    lengths = _merge_edges(graph, {node: k for k, node in enumerate(nodes)}, names, options, notes)
    edges = np.array(sorted(lengths), dtype=np.intp).reshape(-1, 2)

    parts = connected_parts(range(len(names)), edges)
    if len(parts) > 1:
        shown = listing((f"{{{listing((names[k] for k in part), 6)}}}" for part in parts), 6)
        raise InputError(f"the graph is disconnected, in {len(parts)} parts: {shown}")

    bare = Network(names, edges, np.ones(len(names)), np.ones(len(edges)), [])
    own, stragglers = node_delays(bare.find, names, [graph.nodes[n] for n in nodes], options, notes)
    link = np.array([lengths[i, j] for i, j in edges.tolist()])
    ends = np.maximum(own[edges[:, 0]], own[edges[:, 1]])
    if options.edge_delay and (raised := int((link < np.minimum(ends, 1)).sum())):
        notes.append(
            f"{raised} of {len(link)} edges have a {options.edge_delay} under their nodes' delay, "
            "which is used instead; --delay-scale changes that"
        )
    source = Path(options.graph).name if isinstance(options.graph, str) else "graph"
    read = f"{source}: {kind}, {len(names):,} nodes and {len(edges):,} edges"
    if not options.physical:
        return Network(names, edges, own, np.maximum(link, ends), stragglers, (read,))
    told: tuple[str, ...] = (read,)
    if "rtt" in options.files():
        link, table = table_round_trips(
            options, names, [graph.nodes[n] for n in nodes], edges, notes
        )
        told += (table,)
    elif not options.rtt_attribute:
        link = np.full(len(edges), 1e3 * duration(options.rtt or 0))
    rtt = np.maximum(link, SHORTEST_RTT)
    rates = uplinks(bare.find, names, [graph.nodes[n] for n in nodes], options, notes)
    return Network(names, edges, own, rtt, stragglers, told, rtt, rates)


def _merge_edges(
    graph: "nx.Graph[Any]",
    place: dict[Any, int],
    names: list[str],
    options: Options,
    notes: list[str],
) -> dict[tuple[int, int], float]:
    """Each edge once. Of parallel edges the quickest counts, but of round trips their mean."""
    lengths: dict[tuple[int, int], list[float]] = {}
    arcs = set()
    loops = 0
    attribute, pings = options.edge_delay or options.rtt_attribute, options.rtt_attribute
    unanswered = []
    for a, b, data in graph.edges(data=True):
        i, j = place[a], place[b]
        if i == j:
            loops += 1
            continue
        arcs.add((i, j))
        what, found = f"edge {names[i]}-{names[j]}", lengths.setdefault((min(i, j), max(i, j)), [])
        if pings and is_unanswered(data, pings):
            unanswered.append((found, data, what))
        else:
            found.append(
                attribute_delay(data, attribute, what) * options.delay_scale if attribute else 0.0
            )
    for found, data, what in unanswered:
        if not found:
            attribute_delay(data, str(pings), what)  # which says what it lacks
    one_way = sorted(arc for arc in arcs if arc[::-1] not in arcs) if graph.is_directed() else []
    if one_way and not options.undirected:
        shown = listing((f"{names[i]}→{names[j]}" for i, j in one_way), 3)
        raise InputError(
            f"the graph has one-way edges ({shown}), but an exchange goes both ways; "
            "give --undirected to use them in both directions"
        )
    if repeats := graph.number_of_edges() - loops - len(lengths):
        notes.append(
            f"graph: merged {repeats} edges that were repeated or listed in both directions"
            + (
                "; their mean round trip counts"
                if pings
                else "; the quickest counts" * bool(attribute)
            )
        )
    if loops:
        notes.append(f"graph: dropped {loops} self-loops")
    if unanswered:
        notes.append(f"graph: left out {len(unanswered)} measurements that have no {pings}")
    note_unit(pings or "", options, notes)
    return {key: mean_trip(each) if pings else min(each) for key, each in lengths.items()}


def connected_parts(nodes: Any, edges: Indices) -> list[list[int]]:
    """The parts that `edges` make of `nodes`, largest first."""
    graph: nx.Graph[int] = nx.Graph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from((i, j) for i, j in edges.tolist() if i in graph and j in graph)
    return sorted((sorted(part) for part in nx.connected_components(graph)), key=len, reverse=True)
