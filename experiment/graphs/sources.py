"""Graph files, read as they stand: repeated edges, loops and directions are kept for `graphs`."""

import ast
import json
import re
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from ..delimited import Row, Sheet, clean, is_number, is_text, open_sheet, parse_number
from ..errors import InputError
from ..files import open_bytes, read_text, suffix
from ..options import Options

_SOURCES = re.compile(
    r"(source|src|from|start|head|origin|node|vertex|id|[uvaixn])[ _]?(id|node|[01aiu])?"
)
_TARGETS = re.compile(
    r"(target|dst|dest|destination|to|end|tail|node|vertex|id|[vbjyn])[ _]?(id|node|[12bjv])?"
)


def read_graph(path: Path, options: Options, notes: list[str]) -> "nx.Graph[Any]":
    kind = suffix(path)
    try:
        if kind == ".npy":
            with open_bytes(path) as file:
                return from_matrix(np.load(file), None, str(path))
        text = read_text(path, options.encoding, notes)
        start = text.lstrip()[:1]
        if kind in (".graphml", ".xml") or start == "<":
            text = re.sub(r"^\s*<\?xml[^>]*>", "", text)
            graph: nx.Graph[Any] = nx.parse_graphml(text, force_multigraph=True)
            return _with_defaults(graph)
        if kind == ".json" or start == "{":
            return _from_json(json.loads(text), path)
        if kind == ".gml" or re.search(r"^\s*graph\s*\[", text, re.M):
            return _from_gml(text)
    except InputError:
        raise
    except (nx.NetworkXError, ParseError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a valid graph file: {error}") from None
    with open_sheet(path, options.encoding, [], comments=True) as sheet:
        sheet.notes = notes
        return _from_sheet(sheet, options)


def _with_defaults(graph: "nx.Graph[Any]") -> "nx.Graph[Any]":
    for _, data in graph.nodes(data=True):
        data.update(graph.graph.get("node_default", {}) | data)
    for _, _, data in graph.edges(data=True):
        data.update(graph.graph.get("edge_default", {}) | data)
    return graph


def _from_gml(text: str) -> "nx.Graph[Any]":
    # Published files repeat edges without saying so, which networkx refuses in a plain graph.
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    graph: nx.Graph[Any] = nx.parse_gml(text, label="id")
    labels = {
        node: clean(str(data.get("label", ""))) or str(node)
        for node, data in graph.nodes(data=True)
    }
    uses = Counter(labels.values())
    return nx.relabel_nodes(
        graph,
        {node: label if uses[label] == 1 else f"{label}#{node}" for node, label in labels.items()},
    )


def _from_json(data: Any, path: Path) -> "nx.Graph[Any]":
    key = next((k for k in ("links", "edges") if isinstance(data, dict) and k in data), None)
    if key is None or "nodes" not in data:
        raise InputError(f"{path} is not node-link JSON: it needs 'nodes', and 'links' or 'edges'")
    ids = [node.get("id", node.get("name", k)) for k, node in enumerate(data["nodes"])]
    known = Counter(map(str, ids))
    if len(known) < len(ids):
        raise InputError(f"{path}: two nodes have the id {known.most_common(1)[0][0]!r}")
    links = [{k: value for k, value in link.items() if k != "key"} for link in data[key]]
    ends = [link[end] for link in links for end in ("source", "target")]
    # D3 refers to nodes by their place in the list.
    by_place = any(str(end) not in known for end in ends) and not any(map(is_number, known))
    for link in links:
        for end in ("source", "target"):
            if by_place and isinstance(link[end], int) and 0 <= link[end] < len(ids):
                link[end] = ids[link[end]]
            link[end] = str(link[end])
            if link[end] not in known:
                raise InputError(
                    f"{path}: an edge names {link[end]!r}, which is not among the nodes"
                )
    nodes = [{**node, "id": str(name)} for node, name in zip(data["nodes"], ids, strict=True)]
    whole = {"directed": data.get("directed"), "multigraph": True, "nodes": nodes, "edges": links}
    graph: nx.Graph[Any] = nx.node_link_graph(whole, edges="edges")
    return graph


def from_matrix(matrix: Any, names: list[str] | None, what: str) -> "nx.Graph[Any]":
    matrix = np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InputError(f"{what}: an adjacency matrix must be square, not {matrix.shape}")
    if len(bad := np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))):
        row, column = bad[0]
        raise InputError(
            f"{what}: row {row + 1}, column {column + 1} of the matrix is {matrix[row, column]:g}; "
            "entries must be 0 or positive"
        )
    kind = nx.Graph if (matrix == matrix.T).all() else nx.DiGraph
    graph: nx.Graph[Any] = nx.from_numpy_array(matrix, create_using=kind)
    return nx.relabel_nodes(graph, dict(enumerate(names))) if names else graph


def _from_sheet(sheet: Sheet, options: Options) -> "nx.Graph[Any]":
    sheet.skip_titles()
    rows = [(line, [clean(cell) for cell in cells]) for line, cells in sheet]
    if options.graph_format != "edges" and (graph := _as_matrix(sheet, rows, options)) is not None:
        return graph
    if options.graph_format == "matrix":
        raise InputError(f"{sheet.path} is not a square table of numbers")
    return _as_edges(sheet, rows, options)


def _as_matrix(sheet: Sheet, rows: list[Row], options: Options) -> "nx.Graph[Any] | None":
    top, body = rows[0][1], [cells for _, cells in rows[1:]]
    names = None
    corner = len(top) == len(body) or not is_number(top[0])
    if corner and len(body) > 1 and top[-len(body) :] == [cells[0] for cells in body]:
        names, body = top[-len(body) :], [cells[1:] for cells in body]
    elif len(top) == len(body) > 3 or (len(top) == len(body) and options.graph_format == "matrix"):
        names = top
    else:
        body = [top, *body]
    if any(len(cells) != len(body) or any(map(is_text, cells)) for cells in body):
        return None
    mark = sheet.decimal_mark(options.decimal, ((rows[0][0], c) for cells in body for c in cells))
    matrix = np.array(
        [[parse_number(c or "0", mark) for c in cells] for cells in body], dtype=float
    )
    # Three edges with weights are a square table too, but seldom a symmetric one.
    plausible = (matrix == matrix.T).all() or np.isin(matrix, (0, 1)).all()
    if options.graph_format == "auto" and len(body) <= 3 and not names:
        if not plausible or (len(body) < 3 and matrix.trace()):
            return None
    elif options.graph_format == "auto" and not plausible and matrix.trace():
        raise InputError(
            f"{sheet.path} may be an edge list or a matrix; give --graph-format edges or matrix"
        )
    if names and len(set(names)) < len(names):
        return None
    return from_matrix(matrix, names, str(sheet.path))


def _header(rows: list[Row]) -> list[str] | None:
    top = rows[0][1]
    skip = int(len(top) > 2 and not top[0])
    first, second = [*top[skip:], ""][:2]
    others = {cell for _, cells in rows[1:] for cell in cells[skip : skip + 2]}
    if not others:
        return top if first.lower() in ("source", "from", "src") else None
    if first in others or second in others or not is_text(first):
        return None
    named = _SOURCES.fullmatch(first.lower()) and _TARGETS.fullmatch(second.lower())
    numbers_below = len(top) > 2 and is_text(top[-1]) and is_number(rows[1][1][-1])
    words = {"source", "target"} <= {cell.lower() for cell in top}
    return top if named or words or numbers_below or all(map(is_number, others)) else None


def _as_edges(sheet: Sheet, rows: list[Row], options: Options) -> "nx.Graph[Any]":
    header = _header(rows)
    ends = [0, 1]
    if header is not None:
        rows, lower = rows[1:], [name.lower() for name in header]
        ends = [1, 2] if not header[0] else ends
        for pair in (("source", "target"), ("from", "to"), ("src", "dst")):
            if set(pair) <= set(lower):
                ends = [lower.index(name) for name in pair]
    elif sheet.width > 3 and not any("{" in cell for _, cells in rows for cell in cells):
        sheet.notes.append(f"{sheet.path.name}: read the first two cells of each row as an edge")
    extras = ((line, cell) for line, cells in rows for k, cell in enumerate(cells) if k not in ends)
    mark = sheet.decimal_mark(options.decimal, extras) if options.edge_delay else "."
    graph: nx.MultiGraph[str] = nx.MultiGraph()
    for line, cells in rows:
        where = f"{sheet.path}, line {line}"
        if len(cells) <= max(ends) or not all(cells[k] for k in ends):
            raise InputError(
                f"{where}: an edge needs two nodes, but the line is {' '.join(cells)!r}"
            )
        data: dict[str, Any] = {}
        if len(cells) > 2 and cells[2].startswith("{"):
            try:  # as networkx.write_edgelist saves attributes
                data = dict(ast.literal_eval(sheet.delimiter.join(cells[2:])))
            except (ValueError, SyntaxError, TypeError):
                raise InputError(f"{where}: cannot read the edge's attributes") from None
        elif any(cells[len(header) if header else sheet.width :]):
            raise InputError(
                f"{where} has {len(cells)} cells, where other lines have {sheet.width}"
            )
        else:
            for k, cell in enumerate(cells[: len(header) if header else None]):
                name = header[k] if header else "weight" if k == 2 else str(k + 1)
                if k not in ends and cell:
                    data[name] = cell if (number := parse_number(cell, mark)) is None else number
        source, target = (node_name(cells[k]) for k in ends)
        graph.add_edges_from([(source, target, data)])
    return graph


def node_name(cell: str) -> str:
    """A name as written, except that 3.0 and 3.000e+00, as numeric tools save ids, are 3."""
    if re.fullmatch(r"[0-9]+[.,]0+|[0-9]\.[0-9]+[eE]\+[0-9]{2}", cell):
        number = float(cell.replace(",", "."))
        if number.is_integer():
            return str(int(number))
    return cell
