"""`compare --tune`: search each method's parameter in the simulator, with the same effort for all."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..coordinator.execute import execute
from ..coordinator.observer import Observer
from ..experiment.options import Options
from .jobs import Job
from .manifest import Manifest
from .parallel import side_by_side

COARSE, FINE = 6, 4  # trials after the default: across the range, then around the best


def search(options: Options, name: str, low: float, high: float) -> dict[str, Any]:
    """The best value is the quickest to the tolerance, or failing that the one with the least error."""
    trials: list[dict[str, Any]] = []

    def rank(trial: dict[str, Any]) -> tuple[float, float]:
        return trial["time"] or math.inf, math.inf if trial["error"] is None else trial["error"]

    def attempt(value: float | None) -> None:
        # A trial need not go on once it has lost.
        quickest = 1.05 * min(
            (trial["units"] for trial in trials if trial["time"]), default=math.inf
        )
        limit = min(options.max_units or math.inf, quickest)
        changes: dict[str, Any] = {"max_units": limit if limit < math.inf else None}
        if value is not None:
            changes[name] = float(f"{value:.3g}")
        result = execute(chosen := replace(options, **changes), True, Observer(), keep=False)
        fair = not result.backoffs and result.status != "diverged"
        trials.append(
            {
                "value": getattr(chosen, name) or result.step_size,
                "time": (result.units_to_tol or 1e-300) if result.converged and fair else None,
                "units": result.units or 1.0,
                "error": result.error if fair else None,
            }
        )

    attempt(None)
    for value in np.geomspace(low, high, COARSE).tolist():
        attempt(value)
    ratio = (high / low) ** (1 / (COARSE - 1))
    for _ in range(FINE // 2):
        best, ratio = min(trials, key=rank)["value"], ratio**0.5
        attempt(best * ratio)
        attempt(best / ratio)
    return {
        "option": name,
        "value": min(trials, key=rank)["value"],
        "seed": options.seed,
        "trials": trials,
    }


def tuned(jobs: list[Job], manifest: Manifest, observer: Observer) -> list[Job]:
    """The jobs with the values that were found. The manifest keeps them for a resumed comparison."""
    seed = 1_000_000 + max(job.options.seed for job in jobs)
    todo = {job.series: job for job in jobs if job.tunable and job.series not in manifest.tuned}
    tasks = [
        (replace(job.options, seed=seed), *job.tunable) for job in todo.values() if job.tunable
    ]
    for done, (number, found) in enumerate(side_by_side(search, tasks, jobs[0].options), 1):
        manifest.tuned[name := list(todo)[number]] = found
        manifest.write()
        observer.step(done, len(tasks), f"tuned {name}: {found['option']} {found['value']:.3g}")
    chosen = {name: {found["option"]: found["value"]} for name, found in manifest.tuned.items()}
    return [
        replace(job, options=replace(job.options, **chosen.get(job.series, {})))
        if job.tunable
        else job
        for job in jobs
    ]
