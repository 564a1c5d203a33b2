"""Many runs seen together: which differ in what, and their medians."""

import json
import math
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..experiment.errors import InputError
from ..results.reading import load
from ..results.result import Result

MANIFEST = "compare.json"
_VARIANT = ("method", "rates", "step", "model", "momentum", "epsilon")
# These say how a run was carried out, not what was asked of it.
_INCIDENTAL = (
    "seed", "provenance", "timeout", "max_units", "trace", "workers", "restarts", "startup_timeout",
    "dask", "listen", "advertise", "secret_file", "tls", "time_unit",
)  # fmt: skip


@dataclass
class Run:
    result: Result
    experiment: dict[str, Any]
    series: str = ""  # the method, and whatever sets it apart from its namesakes
    setting: str = ""  # what it shares with the runs that it is compared with
    twin: Result | None = None  # the same experiment in the simulator

    @classmethod
    def read(cls, folder: Path) -> "Run":
        result = load(folder)
        try:
            return cls(result, tomllib.loads((folder / "experiment.toml").read_text("utf-8")))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {folder / 'experiment.toml'}: {error}") from None

    @property
    def time(self) -> float:
        """To the tolerance: seconds on a cluster, units in a simulation, infinity if not reached."""
        result = self.result
        time = result.units_to_tol if result.engine == "simulator" else result.time_to_tol
        return time if result.converged and time is not None else math.inf

    @property
    def time_label(self) -> str:
        return "units" if self.result.engine == "simulator" else "s"


def find_runs(folders: list[Path]) -> list[Run]:
    """The runs in run folders and comparison folders, labelled."""
    runs = []
    for folder in folders:
        if not (folder / MANIFEST).exists():
            runs.append(Run.read(folder))
            continue
        for entry in json.loads((folder / MANIFEST).read_text("utf-8"))["runs"]:
            runs.append(Run.read(folder / "runs" / Path(entry["folder"]).name))
            runs[-1].series = entry["method"]
    if not runs:
        raise InputError("there is no finished run to report on")
    label(runs)
    return runs


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, list):
        return " ".join(map(str, value)) or "none"
    return Path(value).name if isinstance(value, str) and value.startswith("/") else str(value)


def _differing(tables: list[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for table in tables for key in table)
    return [key for key in keys if any(table.get(key) != tables[0].get(key) for table in tables)]


def label(runs: list[Run]) -> None:
    tables = [
        {k: v for k, v in run.experiment.items() if k not in _VARIANT + _INCIDENTAL}
        | {"engine": run.result.engine}
        for run in runs
    ]
    keys = _differing(tables) or ["graph"]
    for run, table in zip(runs, tables, strict=True):
        run.setting = ", ".join(f"{key} {_short(table.get(key))}" for key in keys)
    if len({run.setting for run in runs}) < len({json.dumps(t, sort_keys=True) for t in tables}):
        for run, table in zip(runs, tables, strict=True):  # files of one name in several folders
            run.setting = ", ".join(f"{key} {table.get(key)}" for key in keys)
    for run in runs:
        namesakes = [
            r for r in runs if (r.result.method, r.setting) == (run.result.method, run.setting)
        ]
        variants = [{k: r.experiment.get(k) for k in _VARIANT[1:]} for r in namesakes]
        extras = [f"{key} {_short(run.experiment.get(key))}" for key in _differing(variants)]
        run.series = run.series or ", ".join([run.result.method, *extras])
        if len({r.result.time_unit for r in namesakes}) > 1:
            run.series += f", unit {(run.result.time_unit or 0) * 1e3:g} ms"


def grouped(runs: list[Run]) -> dict[str, dict[str, list[Run]]]:
    """By setting, then by series, in the order given."""
    groups: dict[str, dict[str, list[Run]]] = {}
    for run in runs:
        groups.setdefault(run.setting, {}).setdefault(run.series, []).append(run)
    return groups


def middle(values: list[float]) -> float:
    """The median. A run that never arrived counts as infinitely slow, so it is not hidden."""
    ordered = sorted(values)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def summarise(runs: list[Run]) -> list[dict[str, Any]]:
    """One row for each setting and series. The speed-up is over the setting's first series."""
    rows = []
    for setting, series in grouped(runs).items():
        baseline = middle([run.time for run in next(iter(series.values()))])
        for name, group in series.items():
            times = [run.time for run in group]
            median = middle(times)
            units = [r.result.units_to_tol if r.result.converged else math.inf for r in group]
            rows.append(
                {
                    "setting": setting,
                    "method": name,
                    "step": group[0].result.step,
                    "runs": len(group),
                    "converged": sum(run.result.converged for run in group),
                    "in": group[0].time_label,
                    "median": median,
                    "fastest": min(times),
                    "slowest": max(times),
                    "median_units": None if None in units else middle([u or 0.0 for u in units]),
                    "speedup": baseline / median if 0 < median < math.inf > baseline else None,
                    "messages": int(np.median([run.result.messages for run in group])),
                    "overloaded": sum(run.result.overloaded for run in group),
                    "other_statuses": sorted({r.result.status for r in group} - {"converged"}),
                }
            )
    return rows


def figure(value: float | None) -> str:
    if value is None:
        return "–"
    return (
        "not reached" if value == math.inf else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    )


def summary_table(rows: list[dict[str, Any]]) -> list[list[str]]:
    """The rows as text, under a header."""
    table = [
        [
            "setting",
            "method",
            "step",
            "converged",
            "median",
            "range",
            "units",
            "speed-up",
            "messages",
            "notes",
        ]
    ]
    for row in rows:
        notes = row["other_statuses"] + [f"{row['overloaded']} overloaded"] * bool(
            row["overloaded"]
        )
        table.append(
            [
                row["setting"],
                row["method"],
                row["step"] or "–",
                f"{row['converged']}/{row['runs']}",
                figure(row["median"]) + f" {row['in']}" * (row["median"] < math.inf),
                f"{figure(row['fastest'])} – {figure(row['slowest'])}" if row["converged"] else "–",
                figure(row["median_units"]),
                figure(row["speedup"]) + "×" * bool(row["speedup"]),
                f"{row['messages']:,}",
                ", ".join(notes),
            ]
        )
    return table
