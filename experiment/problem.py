"""Each node's function, from the options and the data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from ..node.objectives import build_objective
from ..node.user_code import load_code
from ..optim.custom import CustomObjective
from ..optim.objectives import Objective
from ..optim.vectors import Array
from ..protocol.reports import NodeFacts
from ..protocol.specs import Code, Recipe
from ..protocol.tables import Reading, Scaling
from .data.scaling import check_labels, merge, scaled, summarise
from .data.sources import read_table
from .data.split import deal, parse_split
from .data.table import Table
from .errors import InputError, listing
from .graphs.network import Network
from .options import PROBLEMS, Options

MAX_MODEL_DIM = 2_000  # the built-in models hold d×d matrices
MAX_COLUMNS = 100_000
MAX_STATE = 50_000_000  # nodes × dimension
MAX_MATRICES = 500_000_000  # nodes × dimension²
_LABELS = {"average": "named", "custom": "optional"}


@dataclass(frozen=True)
class Problem:
    kind: str  # a built-in's name, or custom
    recipes: list[Recipe]
    scaling: Scaling | None
    dim: int
    sigma: Array
    smoothness: Array
    objectives: list[Objective]  # empty when the data stays on other hosts

    @property
    def solvable(self) -> bool:
        """Whether a central solution exists to measure against."""
        return self.kind != "custom" and bool(self.objectives)


def kind_of(options: Options) -> str:
    problem = options.problem
    return problem if isinstance(problem, str) and problem in PROBLEMS else "custom"


def reading_of(options: Options) -> Reading:
    kind = kind_of(options)
    split, column = parse_split(options.split)
    named = isinstance(options.target, str | int)
    return Reading(
        _LABELS.get(kind, "required"),
        MAX_COLUMNS if kind in ("average", "custom") else MAX_MODEL_DIM,
        str(options.target) if named else None,
        column if split == "column" else None,
        options.ignore,
        options.missing,
        options.header,
        options.decimal,
        options.encoding,
    )


def load_table(options: Options, data: Any, notes: list[str]) -> Table:
    labels = None if isinstance(options.target, str | int) else options.target
    table = read_table(data, labels, reading_of(options), notes)
    check_labels(table, kind_of(options))
    return table


def node_files(options: Options, names: list[str]) -> list[str] | None:
    """Each node's own file, if that is how the data comes."""
    data = options.data
    if not isinstance(data, str) or not ("{node}" in data or Path(data).is_dir()):
        return None
    if options.split != "even":
        raise InputError("--split does not apply to one file per node")
    if "{node}" in data:
        return [data.replace("{node}", name) for name in names]
    found: dict[str, list[Path]] = {}
    for path in sorted(Path(data).iterdir()):
        if path.is_file() and not path.name.startswith("."):
            packed = path.suffix in (".gz", ".bz2", ".xz")
            found.setdefault(Path(path.stem).stem if packed else path.stem, []).append(path)
    if wrong := [name for name in names if len(found.get(name, ())) != 1]:
        raise InputError(
            f"{data} needs exactly one file named after each node, such as {names[0]}.csv, but not "
            f"so for {listing(wrong)}; for other names give a path like {Path(data, 'part-{node}.csv')}"
        )
    return [str(found[name][0]) for name in names]


def _shards(options: Options, network: Network, notes: list[str]) -> list[Table]:
    if (files := node_files(options, network.names)) is not None:
        found: list[str] = []
        shards = [load_table(options, file, found) for file in files]
        notes += brief(found)
        return shards
    table = load_table(options, options.data, notes)
    return [table.take(rows) for rows in deal(table, network, options.split, options.seed)]


def brief(notes: list[str]) -> list[str]:
    return notes if len(notes) < 6 else [*notes[:4], f"… and {len(notes) - 4} more such notes"]


def bare_recipes(options: Options, names: list[str], scaling: Scaling | None) -> list[Recipe]:
    """The recipes without their rows."""
    kind, nodes = kind_of(options), len(names)
    dim = scaling.dim if scaling else options.dim or 1
    if scaling and options.dim not in (None, dim):
        raise InputError(f"--dim {options.dim} does not fit the table, which gives {dim}")
    check_dimension(kind, nodes, dim)
    rows = scaling.rows if scaling else 0
    return [Recipe(kind, k, name, nodes, dim, options.l2, rows) for k, name in enumerate(names)]


def check_dimension(kind: str, nodes: int, dim: int) -> None:
    if nodes * dim > MAX_STATE:
        raise InputError(f"{nodes:,} nodes × {dim:,} dimensions is past the limit of {MAX_STATE:,}")
    if kind not in ("average", "custom") and (
        dim > MAX_MODEL_DIM + 1 or nodes * dim**2 > MAX_MATRICES
    ):
        raise InputError(
            f"{kind} in {dim:,} dimensions on {nodes:,} nodes is past the limits: "
            f"{MAX_MODEL_DIM:,} dimensions, and {MAX_MATRICES:,} for nodes × dimensions²"
        )


def build_problem(
    options: Options, network: Network, code: Code | None, notes: list[str]
) -> Problem:
    kind = kind_of(options)
    scaling = None
    if options.data is None:
        if kind not in ("average", "custom"):
            raise InputError(f"--problem {kind} needs --data")
        if options.target is not None or options.split != "even" or options.ignore:
            raise InputError("--target, --split and --ignore need --data")
        recipes = bare_recipes(options, network.names, None)
    else:
        shards = _shards(options, network, notes)
        summaries = [summarise(shard, kind) for shard in shards]
        scaling = merge(summaries, kind, options.standardize, options.intercept)
        recipes = bare_recipes(options, network.names, scaling)
        for k in reversed(range(len(recipes))):
            features, labels = scaled(shards.pop(), scaling)
            recipes[k] = replace(recipes[k], X=features, y=labels)
    factory = load_code(code)
    objectives = [build_objective(recipe, factory) for recipe in recipes]
    facts = [NodeFacts(f.sigma, f.smoothness, f.dim) for f in objectives]
    problem = assemble(kind, recipes, scaling, facts, objectives)
    for objective in objectives:
        if isinstance(objective, CustomObjective):
            objective.check()
    return problem


def assemble(
    kind: str,
    recipes: list[Recipe],
    scaling: Scaling | None,
    facts: list[NodeFacts],
    objectives: list[Objective],
) -> Problem:
    sigma, smoothness, dims, _ = np.array(facts, dtype=float).T
    if (odd := np.flatnonzero(dims != dims[0])).size:
        raise InputError(
            f"node {recipes[odd[0]].name} has dimension {dims[odd[0]]:.0f}, "
            f"but node {recipes[0].name} has {dims[0]:.0f}"
        )
    check_dimension(kind, len(recipes), int(dims[0]))
    if not (condition := (smoothness / sigma).max()) < 1e14:
        raise InputError(
            f"the nodes' condition number reaches {condition:.1e}, which leaves no digits to work "
            "with; raise --l2, or let the features be standardized"
        )
    return Problem(kind, recipes, scaling, int(dims[0]), sigma, smoothness, objectives)
