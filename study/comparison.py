"""Methods × seeds × a sweep, in a folder that an interrupted comparison resumes from."""

import fcntl
import hashlib
import json
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from ..coordinator.cluster import time_unit
from ..coordinator.cluster.placement import place_together
from ..coordinator.execute import execute
from ..coordinator.observer import Observer
from ..experiment import values
from ..experiment.errors import InputError
from ..experiment.options import AUTO, Options
from ..experiment.outline import Outline
from ..experiment.plan import Plan, prepare
from ..node.system import cores
from ..results.folder import claim_folder, csv_text, replace_file, slug
from ..results.provenance import checksums, resolve
from ..results.result import FORMAT, Result, plain
from .api import File, PythonObserver, options_from
from .report.build import write_report
from .runs import MANIFEST, Run, label, summarise

_MODIFIERS = {
    "paper": "rates",
    "tuned": "rates",
    "scalar": "step",
    "curvature": "step",
    "ppp": "model",
}
_FIXED = ("method", "methods", "seed", "seeds", "sweep", "simulate", "out", "json")
_COLUMNS = (
    "seed", "engine", "step", "status", "error", "time_to_tol", "units_to_tol", "time_unit", "elapsed",
    "units", "exchanges", "refusals", "messages", "drift", "overloaded", "backoffs",
)  # fmt: skip


@dataclass(frozen=True)
class Comparison:
    folder: Path
    summary: list[dict[str, Any]]  # one row for each setting and method
    results: list[Result]
    report: Path | None  # None without the extra lossnet[plot]

    def to_json(self) -> str:
        paths = {"folder": str(self.folder), "report": self.report and str(self.report)}
        return json.dumps({**paths, "summary": plain(self.summary)})


@dataclass(frozen=True)
class Job:
    method: str
    swept: str
    value: str
    options: Options

    @property
    def key(self) -> str:
        return (
            f"{self.swept}={self.value} " * bool(self.swept)
            + f"{self.method} seed={self.options.seed}"
        )


def _variant(method: Any) -> tuple[str, dict[str, Any]]:
    if not isinstance(method, str):
        return str(getattr(method, "__name__", "custom")), {"method": method}
    changes, name = {}, method
    while (modifier := name.rpartition("+")[2]) in _MODIFIERS and "+" in name:
        changes[_MODIFIERS[modifier]], name = modifier, name.rpartition("+")[0]
    return method.rpartition("/")[2], {**changes, "method": name}


def _sweep(sweep: Any) -> tuple[str, list[Any]]:
    if sweep is None:
        return "", [""]
    if isinstance(sweep, str) and "=" in sweep:
        name, _, rest = sweep.partition("=")
        # regular:64,4 has a comma of its own.
        sweep = {name: re.split(r",(?![0-9.]+(?:,|$))" if name.strip() == "graph" else ",", rest)}
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise InputError("--sweep takes one option and its values, as in slowdown=1,10,100")
    ((name, points),) = sweep.items()
    if (name := name.strip().replace("-", "_")) in _FIXED:
        raise InputError(f"--sweep cannot vary {name}; see --methods and --seeds")
    try:
        return name, list(values.items(points))
    except ValueError as error:
        raise InputError(f"--sweep {error}") from None


def _jobs(options: Options) -> list[Job]:
    swept, points = _sweep(options.sweep)
    if swept == "slowdown" and not (options.stragglers or options.straggler_nodes):
        raise InputError("a sweep of the slowdown needs --stragglers or --straggler-nodes")
    # The flags of a single run, which an experiment file may hold, must not be lost here.
    methods, seeds = options.methods, options.seeds
    if methods == Options.methods and options.method not in (*methods, AUTO):
        methods = (*methods, options.method)
    if seeds == tuple(range(len(seeds))):
        seeds = tuple(options.seed + seed for seed in seeds)
    jobs = []
    # Methods take turns, so that a machine's slow minutes do not all fall on one of them.
    for point in points:
        for seed in seeds:
            for name, changes in map(_variant, methods):
                chosen = options.changed(
                    {**changes, "seed": seed, **({swept: point} if swept else {})}
                )
                value = getattr(chosen, swept) if swept else ""
                jobs.append(
                    Job(
                        name,
                        swept,
                        f"{value:g}" if isinstance(value, float) else str(value),
                        chosen,
                    )
                )
    if len({job.key for job in jobs}) < len(jobs):
        raise InputError("--methods or --sweep lists the same thing twice")
    return jobs


def _identity(options: Options) -> dict[str, Any]:
    """What must not have changed for finished runs to be used again."""
    with tempfile.TemporaryDirectory() as scratch:
        table = resolve(replace(options, method="cacdm", seed=0), Path(scratch))
        saved = [
            hashlib.sha256(path.read_bytes()).hexdigest()
            for path in sorted(Path(scratch).glob("*/*"))
        ]
    provenance = table.pop("provenance")
    table |= {"inputs": [provenance["sha256"], saved], "lossnet": provenance["lossnet"]}
    return dict(json.loads(json.dumps(table | {"simulate": options.simulate})))


def _unit_for(plan: Outline) -> float:
    if not isinstance(plan, Plan):
        raise InputError("with --local-data, a comparison needs --time-unit")
    workers = min(plan.options.workers or cores(), len(plan.network.names))
    costs = time_unit.Costs.measured_here(plan, workers / cores())
    return time_unit.choose_unit(plan, place_together(plan.network, workers), costs)


def _open(options: Options, jobs: list[Job]) -> tuple[Path, dict[str, Any]]:
    """Check every job's input, then make the folder or take up the one that exists."""
    firsts = [job.options for job in jobs if job.options.seed == jobs[0].options.seed]
    auto = options.time_unit == "auto" and not options.simulate and jobs[0].swept != "time_unit"
    units = [
        _unit_for(plan) if auto else 0 for plan in (prepare(o, options.simulate) for o in firsts)
    ]
    identity = _identity(options)
    if options.out is None or not (path := Path(options.out).expanduser() / MANIFEST).exists():
        folder = claim_folder(options.out, "compare", ".lock")
        manifest = {
            "format": FORMAT,
            "experiment": identity,
            "time_unit": max(units) or None,
            "runs": [],
        }
        replace_file(folder / MANIFEST, json.dumps(manifest))
        return folder, manifest
    manifest = json.loads(path.read_text("utf-8"))
    then = manifest["experiment"]
    if changed := [key for key in then | identity if then.get(key) != identity.get(key)]:
        raise InputError(
            f"{options.out} holds a comparison with other {', '.join(changed)}; "
            "repeat its options to resume it, or choose another --out"
        )
    return path.parent.absolute(), manifest


def run_comparison(options: Options, observer: Observer) -> Comparison:
    jobs = _jobs(options)
    folder, manifest = _open(options, jobs)
    with (folder / ".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another comparison is running in {folder}") from None
        except OSError:
            pass  # some cluster file systems have no locks
        runs: list[Run] = []
        try:
            for number, job in enumerate(jobs, 1):
                runs.append(_run_job(job, folder, manifest, observer, f"[{number}/{len(jobs)}]"))
                rows = [
                    (
                        j.method,
                        j.swept,
                        j.value,
                        *(getattr(r.result, c) for c in _COLUMNS),
                        r.result.folder.name,
                    )
                    for j, r in zip(jobs, runs, strict=False)
                    if r.result.folder
                ]
                header = ("method", "swept", "value", *_COLUMNS, "folder")
                replace_file(folder / "runs.csv", csv_text([header, *rows]))
        except KeyboardInterrupt:
            observer.inform(f"to resume, repeat the command with --out {folder}")
            raise KeyboardInterrupt from None
    label(runs)
    page = None
    try:
        page = write_report(runs, folder / "report.html", trusted=True)
    except InputError as error:
        observer.warn(str(error))
    return Comparison(folder, summarise(runs), [run.result for run in runs], page)


def _run_job(
    job: Job, folder: Path, manifest: dict[str, Any], observer: Observer, turn: str
) -> Run:
    identity = {"key": job.key, "sha256": checksums(job.options)}
    entry = next((e for e in manifest["runs"] if e.items() >= identity.items()), None)
    if entry is None or entry["status"] == "failed":
        stem = slug(job.key)
        names = (stem if k == 1 else f"{stem}.{k}" for k in count(1))
        out = next(path for name in names if not (path := folder / "runs" / name).exists())
        unit = manifest["time_unit"] or job.options.time_unit
        result = execute(
            replace(job.options, out=str(out), time_unit=unit), job.options.simulate, observer
        )
        entry = {**identity, "method": job.method, "folder": out.name, "status": result.status}
        manifest["runs"] = [e for e in manifest["runs"] if e["key"] != job.key] + [entry]
        replace_file(folder / MANIFEST, json.dumps(manifest, indent=1))
        observer.step(f"{turn} {job.key}: {result.status}")
    run = Run.read(folder / "runs" / entry["folder"])
    run.series = job.method
    return run


def compare(file: File = None, /, **options: Any) -> Comparison:
    """Run `methods` × `seeds` × `sweep` on one experiment; with `simulate=True`, in virtual time."""
    observer = PythonObserver()
    chosen = options_from(file, options, observer)
    comparison = run_comparison(chosen, observer)
    if chosen.json:
        print(comparison.to_json())
    return comparison
