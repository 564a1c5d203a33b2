"""The experiment file of a run folder: every option, and what is needed to repeat the run."""

import hashlib
import json
import platform
from collections.abc import Mapping
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import tomli_w

from ..experiment.graphs.network import given_graph
from ..experiment.options import Options, read_experiment
from ..experiment.problem import load_table, reading_of
from ..experiment.user_code import pickled

_NOT_REPEATED = ("out", "json", "methods", "seeds", "sweep", "simulate")
_PACKAGES = ("lossnet", "numpy", "scipy", "networkx", "msgpack", "uvloop")


def checksums(options: Options) -> dict[str, str]:
    sums = {}
    for name, (path, _) in options.files().items():
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                sums[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return sums


def changed_inputs(file: Path, options: Options) -> list[str]:
    """The input files that differ from what a run folder's experiment file recorded."""
    then, provenance = read_experiment(file / "experiment.toml" if file.is_dir() else file)
    recorded = provenance.get("sha256", {})
    return [
        path
        for name, digest in (checksums(options) if recorded else {}).items()
        if (path := options.files()[name][0]) == then.files().get(name, ("",))[0]
        and recorded.get(name, digest) != digest
    ]


def resolve(options: Options, folder: Path) -> dict[str, Any]:
    """The options as a TOML table. What was given as a Python object is saved under inputs/."""
    anchored = options.anchored(Path.cwd())
    table = {
        f.name: getattr(anchored, f.name) for f in fields(options) if f.name not in _NOT_REPEATED
    }

    def save(name: str, file: str) -> Path:
        (folder / "inputs").mkdir(exist_ok=True)
        table[name] = f"inputs/{file}"
        return folder / "inputs" / file

    if not isinstance(options.graph, str):
        save("graph", "graph.json").write_text(_graph_json(given_graph(options, []), options))
    if options.data is not None and not isinstance(options.data, str):
        data = load_table(options, options.data, [])
        arrays: dict[str, Any] = {"X": data.X, "columns": np.array(data.columns)}
        if data.y is not None:
            arrays["y"] = data.y
        if data.groups is not None:
            arrays["node"] = data.groups
        np.savez(save("data", "data.npz"), **arrays)
        table.update(target=None, ignore=())
        if reading_of(options).group:
            table["split"] = "column:node"
    for name in ("problem", "method"):
        if not isinstance(table[name], str):
            content = pickled(table[name])
            save(name, f"{name}.pkl").write_bytes(content)
    if isinstance(options.delays, Mapping):
        table["delays"] = {str(node): float(delay) for node, delay in options.delays.items()}
    if not isinstance(options.dask, str):
        table["dask"] = None
    table = {key: value for key, value in table.items() if value is not None}
    table["provenance"] = {
        "python": platform.python_version(),
        "platform": platform.platform(),
        **{package: version(package) for package in _PACKAGES},
        "sha256": checksums(options),
    }
    return table


def experiment_text(table: dict[str, Any]) -> str:
    return tomli_w.dumps(table)


def _graph_json(graph: "nx.Graph[Any]", options: Options) -> str:
    def kept(data: Mapping[Any, Any], attribute: str | None) -> dict[str, float]:
        return {
            str(k): float(v) for k, v in data.items() if str(k).lower() == str(attribute).lower()
        }

    nodes = [{**kept(data, options.node_delay), "id": str(n)} for n, data in graph.nodes(data=True)]
    edges = [
        {**kept(data, options.edge_delay), "source": str(a), "target": str(b)}
        for a, b, data in graph.edges(data=True)
    ]
    return json.dumps({"directed": graph.is_directed(), "nodes": nodes, "edges": edges})
