"""Read a run folder, whole or cut short."""

import csv
import json
import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..experiment.errors import InputError
from ..optim.vectors import Array
from .result import CURVE, FORMAT, Result, coarse


def read_columns(path: Path, names: tuple[str, ...]) -> dict[str, Array]:
    """Numeric columns of one of our CSV files, without a last line that was left unfinished."""
    text = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    rows = list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines(keepends=True)))
    try:
        return {name: np.array([float(row[name] or math.nan) for row in rows]) for name in names}
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a run folder. One that was cut short comes back `interrupted`, at its last sample."""
    path = Path(folder).absolute()
    try:
        table = json.loads((path / "result.json").read_text(encoding="utf-8"))
        if table["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{path} has format {table['format']!r}, and this lossnet reads 1 to {FORMAT}; upgrade it"
            )
        curve = read_columns(path / "curve.csv", CURVE[:5] if table["format"] == 1 else CURVE)
        result = Result.from_dict(table, path, curve)
        if table["format"] == 1:
            result = _from_format_1(result)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} is not a run folder: result.json: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path / 'result.json'} is damaged: {error!r}") from None
    if result.status == "running":
        return _cut_short(result)
    if table["nodes"] and table["nodes"][0]["x"] is None and len(result.iterates):
        return _with_estimates(result, np.array(result.iterates[-1]))
    return result


def _from_format_1(result: Result) -> Result:
    """It counted no costs. What the coordinator sent shows in the events and the log."""
    unknown = np.full(len(result.curve["error"]), math.nan)
    kinds = {event["kind"] for event in result.events}
    log = result.folder / "run.log" if result.folder else None
    sent = {
        "Hessians": bool(log and log.is_file() and b"took the Hessians" in log.read_bytes()),
        "lower momentum": "backoff" in kinds,
        "rates": "retune" in kinds,
    }
    curve = {name: result.curve.get(name, unknown) for name in CURVE}
    assisted = [what for what, was in sent.items() if was]
    doubts = ["overloaded"] * result.overloaded + coarse(result.resolution)
    return replace(result, curve=curve, assisted=assisted, doubts=doubts)


def _with_estimates(result: Result, x: Array) -> Result:
    nodes = [replace(node, x=row) for node, row in zip(result.nodes, x, strict=True)]
    return replace(result, x=x[[node.alive for node in nodes]].mean(axis=0), nodes=nodes)


def _cut_short(result: Result) -> Result:
    result = replace(
        result, status="interrupted", message="the run was cut short, or still goes on"
    )
    if not len(result.curve["error"]) or np.isnan(result.curve["iterate"]).all():
        return result
    last = {name: float(column[-1]) for name, column in result.curve.items()}
    place = int(np.nanmax(result.curve["iterate"]))
    return replace(
        _with_estimates(result, np.array(result.iterates[place])),
        message=result.message + "; x is the last iterate kept" * math.isnan(last["iterate"]),
        error=last["error"],
        units=None if math.isnan(last["units"]) else last["units"],
        elapsed=result.elapsed if math.isnan(last["seconds"]) else last["seconds"],
        exchanges=int(last["exchanges"]),
    )
