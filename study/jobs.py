"""The runs of a comparison, made so that no method has an advantage that it was not given by name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..coordinator.cluster.placement import place_together
from ..coordinator.cluster.time_unit import Costs, choose_unit
from ..experiment import values
from ..experiment.errors import InputError, listing, number_text
from ..experiment.options import AUTO, ROLES, SEED, STUDY, VARIANT, Options
from ..experiment.outline import Outline
from ..experiment.plan import Plan, prepare, rivals, with_method
from ..methods.base import CONJUGATE
from ..node.system import cores

_MODIFIERS = {
    "paper": "rates",
    "tuned": "rates",
    "scalar": "step",
    "curvature": "step",
    "ppp": "model",
}


@dataclass(frozen=True)
class Job:
    method: str  # as listed
    swept: str
    value: str
    options: Options
    step: str | None = None  # the dual step that it should come to, if that is known
    tunable: tuple[str, float, float] | None = None  # what `--tune` may search, and in what range

    @property
    def series(self) -> str:
        return f"{self.swept}={self.value} " * bool(self.swept) + self.method

    @property
    def key(self) -> str:
        return f"{self.series} seed={self.options.seed}"


def variant(method: Any) -> tuple[str, dict[str, Any]]:
    if not isinstance(method, str):
        return str(getattr(method, "__name__", "custom")), {"method": method}
    changes, name = {}, method
    while "+" in name:
        rest, _, modifier = name.rpartition("+")
        key, equals, value = (part.strip() for part in modifier.partition("="))
        if equals and "/" not in modifier:
            if ROLES.get(key := key.replace("-", "_")) != VARIANT or key == "method":
                own = (name.replace("_", "-") for name, role in ROLES.items() if role == VARIANT)
                raise InputError(
                    f"--methods {method}: a method's own settings are {listing(list(own)[1:], 12)}"
                )
            changes[key] = value
        elif modifier in _MODIFIERS:
            changes[_MODIFIERS[modifier]] = modifier
        else:
            break
        name = rest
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
    if (name := name.strip().lower().replace("-", "_")) in ("method", "out", "json") or ROLES.get(
        name
    ) in (SEED, STUDY):
        raise InputError(f"--sweep cannot vary {name}; see --methods and --seeds")
    try:
        return name, list(values.items(points))
    except ValueError as error:
        raise InputError(f"--sweep {error}") from None


def seeds_of(options: Options) -> tuple[int, ...]:
    seeds = options.seeds
    return tuple(range(options.seed, options.seed + seeds)) if isinstance(seeds, int) else seeds


def _default_methods(options: Options, base: Outline, known: list[str]) -> list[Any]:
    methods: list[Any] = list(known or rivals(base, base.method))
    # The method of a single run, which an experiment file may hold, must not be lost here.
    if options.method != AUTO and (not known or options.method not in methods):
        methods = [*(name for name in methods if name != options.method), options.method]
    return methods


def _fair(listed: list[tuple[str, Options]], base: Outline) -> list[tuple[str, Outline]]:
    """`--step auto` means one step for all the dual methods: the scalar one, unless all can do better."""
    plans = [(name, with_method(base, options)) for name, options in listed]
    free = [
        p
        for _, p in plans
        if isinstance(p, Plan) and p.method.needs == CONJUGATE and p.options.step == AUTO
    ]
    if len({plan.step for plan in free}) < 2:
        return plans
    return [
        (
            name,
            with_method(base, replace(plan.options, step="scalar"))
            if any(plan is p for p in free)
            else plan,
        )
        for name, plan in plans
    ]


def _unit_for(plan: Outline) -> float:
    if not isinstance(plan, Plan):
        raise InputError("with --local-data, a comparison needs --time-unit")
    workers = min(plan.options.workers or cores(), len(plan.network.names))
    costs = Costs.measured_here(plan, workers / cores())
    return choose_unit(plan, place_together(plan.network, workers), costs)


def make_jobs(options: Options, known: list[str]) -> tuple[list[Job], float | None]:
    """Check all input. Return the jobs, and the unit that all can keep if that is to be chosen.

    `known` holds the default methods of a comparison that is being resumed.
    """
    (swept, points), seeds = _sweep(options.sweep), seeds_of(options)
    if swept == "slowdown" and not (options.stragglers or options.straggler_nodes):
        raise InputError("a sweep of the slowdown needs --stragglers or --straggler-nodes")
    timed = options.time_unit == AUTO and not options.simulate and swept != "time_unit"
    jobs, unit, methods = [], 0.0, list(options.methods)
    for number, point in enumerate(points, 1):
        shared = options.changed({"seed": seeds[0], **({swept: point} if swept else {})})
        first = variant(methods[0])[1] if methods else {"method": AUTO}
        base = prepare(shared.changed(first), options.simulate)
        methods = methods or _default_methods(options, base, known)
        plans = _fair(
            [(name, shared.changed(changes)) for name, changes in map(variant, methods)], base
        )
        unit = max([unit, *(_unit_for(plan) for _, plan in plans if timed and not shared.physical)])
        value = getattr(shared, swept) if swept else ""
        text = number_text(value) if isinstance(value, float) else str(value)
        text = (
            text
            if len(text) < 200 and "\n" not in text and " at 0x" not in text
            else f"number {number}"
        )
        # Methods take turns, so that a machine's slow minutes do not all fall on one of them.
        jobs += [
            Job(
                name,
                swept,
                text,
                replace(plan.options, seed=seed),
                _step(plan),
                _tunable(name, plan),
            )
            for seed in seeds
            for name, plan in plans
        ]
    if len({job.key for job in jobs}) < len(jobs):
        raise InputError("--methods or --sweep lists the same thing twice")
    return jobs, unit or None


def _step(plan: Outline) -> str | None:
    return plan.step if isinstance(plan, Plan) and plan.method.needs == CONJUGATE else None


def _tunable(listed: str, plan: Outline) -> tuple[str, float, float] | None:
    """A parameter that the user has set stays as it is."""
    if (found := plan.method.tunable) is None or found[0] in variant(listed)[1]:
        return None
    return found if getattr(plan.options, found[0]) == getattr(Options, found[0]) else None
