"""Each node's function, from the options and the data."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..node.user_code import load_code
from ..optim.custom import CustomObjective
from ..optim.objectives import Objective
from ..optim.recipes import Recipe, build_objective
from ..optim.vectors import Array
from ..protocol.control import Note
from .data.scaling import Scaling, check_labels, summarise
from .data.sources import read_table
from .data.split import deal, parse_split
from .data.table import Reading, Table
from .errors import InputError, listing
from .graphs.network import Network
from .options import PROBLEMS, Options

MAX_MODEL_DIM = 2_000  # the built-in models hold d×d matrices
MAX_COLUMNS = 100_000
MAX_STATE = 50_000_000  # nodes × dimension
MAX_MATRICES = 500_000_000  # nodes × dimension²
_LABELS = {"average": "named", "custom": "optional"}


@dataclass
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
    shared = {"kind": kind, "nodes": nodes, "dim": dim, "l2": options.l2, "X": None, "y": None}
    shared["total_rows"] = scaling.rows if scaling else 0
    return [{**shared, "index": k, "name": name} for k, name in enumerate(names)]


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
    options: Options, network: Network, code: Note | None, notes: list[str]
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
        scaling = Scaling.merge(summaries, kind, options.standardize, options.intercept)
        recipes = bare_recipes(options, network.names, scaling)
        for recipe in reversed(recipes):
            recipe["X"], recipe["y"] = scaling.apply(shards.pop())
    factory = load_code(code)
    objectives = [build_objective(recipe, factory) for recipe in recipes]
    facts = [(f.sigma, f.smoothness, f.dim) for f in objectives]
    problem = assemble(kind, recipes, scaling, facts, objectives)
    for objective in objectives:
        if isinstance(objective, CustomObjective):
            objective.check()
    return problem


def assemble(
    kind: str,
    recipes: list[Recipe],
    scaling: Scaling | None,
    facts: list[Any],
    objectives: list[Objective],
) -> Problem:
    """`facts` begins with σ, L and the dimension for each node."""
    sigma, smoothness, dims = np.array([fact[:3] for fact in facts], dtype=float).T
    if (odd := np.flatnonzero(dims != dims[0])).size:
        raise InputError(
            f"node {recipes[odd[0]]['name']} has dimension {dims[odd[0]]:.0f}, "
            f"but node {recipes[0]['name']} has {dims[0]:.0f}"
        )
    check_dimension(kind, len(recipes), int(dims[0]))
    if not (condition := (smoothness / sigma).max()) < 1e14:
        raise InputError(
            f"the nodes' condition number reaches {condition:.1e}, which leaves no digits to work "
            "with; raise --l2, or let the features be standardized"
        )
    return Problem(kind, recipes, scaling, int(dims[0]), sigma, smoothness, objectives)


def file_request(options: Options) -> Note:
    return {"problem": kind_of(options), "reading": asdict(reading_of(options))}


def read_on_worker(task: str, note: Note) -> Any:
    """Under `--local-data`, what a worker does with the files on its host."""
    if task == "find":
        return [Path(file).is_file() for file in note["files"]]
    reading, kind = Reading(**note["reading"]), note["problem"]
    if task == "recipe":
        scaling = Scaling(**note["scaling"])
        features, labels = scaling.apply(read_table(note["file"], None, reading, []))
        return {**note, "X": features, "y": labels}
    summaries = []
    for file in note["files"]:
        notes: list[str] = []
        table = read_table(file, None, reading, notes)
        check_labels(table, kind)
        summaries.append({**summarise(table, kind), "notes": notes})
    return summaries
