"""A checked experiment: everything that a driver needs to run it. Nothing in it changes."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..methods.tuning import Facts, Tuning
from ..node.schedules.schedule import Clocks
from ..optim.custom import UserCodeError
from ..optim.rates import Rates
from ..optim.steps import Curvature, Steps
from ..optim.vectors import Array
from .errors import InputError
from .options import Options
from .outline import Outline, make_outline
from .problem import Problem, build_problem, node_files, reading_of

MAX_STEP_MATRICES = 50_000_000  # edges × dimension², for `--step curvature`
AUTO_CURVATURE_DIM = 150
CAUTION = 0.7  # real rates wander, and momentum tuned for too high a rate diverges


@dataclass(frozen=True)
class Plan(Outline):
    problem: Problem
    step: str

    @cached_property
    def facts(self) -> Facts:
        """At the start of the run."""
        exact = self.problem.kind == "ridge"
        return self.facts_at(np.zeros(self.problem.dim), trust=1.0 if exact else 0.0)

    def facts_at(self, x: Array, trust: float) -> Facts:
        """With the Hessians at x. With no trust in them, the step is the safe scalar one."""
        problem, hessians = self.problem, None
        if self.step == "curvature":
            floor = problem.sigma[:, None, None] * np.eye(problem.dim)
            hessians = np.array([f.hessian(x) for f in problem.objectives]) if trust else floor
            hessians = floor + trust * (hessians - floor)
        curvature = Curvature(
            problem.sigma, problem.smoothness, hessians, problem.kind == "average"
        )
        return Facts(Steps(self.network.spectrum, curvature), self.as_printed and not self.flat_out)

    @cached_property
    def tuning(self) -> Tuning:
        """At the start of the run, at full momentum."""
        return self.tune(self.facts, self.rates(self.network.delay))

    def rates(self, delay: Array, floor: float = 0.0) -> Rates:
        """No edge is planned as quicker than `floor`."""
        if not len(delay):
            return Rates(delay, delay, delay)
        clocks = Clocks(self.as_printed, self.ppp, self.options.epsilon, floor)
        return self.schedule.rates(self.network.spectrum, delay, clocks)

    def tune(self, facts: Facts, rates: Rates) -> Tuning:
        if not len(rates.delay):
            return Tuning.plain(facts.steps, rates)
        tuning = self.method.tuning(facts, rates)
        if self.flat_out and not self.schedule.lockstep:
            return self.method.damped(tuning, CAUTION if rates.measured else 0.0)
        return tuning


def prepare(options: Options, simulated: bool) -> Outline:
    """Check all input. That gives a Plan, unless the data is for the workers alone to read."""
    try:
        outline = make_outline(options, simulated)
        if not outline.local_data:
            notes: list[str] = []
            problem = build_problem(options, outline.network, outline.code.problem, notes)
            return complete(outline, problem, notes)
    except UserCodeError as error:
        raise InputError(str(error)) from None
    reading_of(options)
    if "{node}" not in str(options.data) or not node_files(options, outline.network.names):
        raise InputError("--local-data needs --data with {node} in it, as in data/{node}.csv")
    return outline


def make_plan(options: Options) -> Plan:
    """For the simulator, which reads all data itself."""
    plan = prepare(options, simulated=True)
    assert isinstance(plan, Plan)
    return plan


def complete(outline: Outline, problem: Problem, notes: list[str]) -> Plan:
    """Refuse a step or a method that does not fit the problem."""
    step = _choose_step(outline, problem)
    outline.method.check(outline.network.names[0], problem.dim)
    known = {field.name: getattr(outline, field.name) for field in fields(Outline)}
    known["notes"] += tuple(notes)
    return Plan(**known, problem=problem, step=step)


def _choose_step(outline: Outline, problem: Problem) -> str:
    if problem.kind == "average":
        return "scalar"  # which is the exact step here
    asked, size = outline.options.step, len(outline.network.edges) * problem.dim**2
    obstacle = None
    if not problem.solvable:
        obstacle = "needs a built-in problem"
    elif size > MAX_STEP_MATRICES:
        obstacle = (
            "holds a matrix for each edge, and edges × dimensions² is past the limit of "
            f"{MAX_STEP_MATRICES:,}"
        )
    elif problem.kind != "ridge" and outline.schedule.lockstep:
        obstacle = f"changes as a {problem.kind} run goes, which synchronous rounds cannot follow"
    if asked == "auto":
        cheap = problem.dim <= AUTO_CURVATURE_DIM and size <= MAX_STEP_MATRICES / 10
        return "curvature" if cheap and not obstacle and not outline.as_printed else "scalar"
    if asked == "curvature" and obstacle:
        raise InputError(f"--step curvature {obstacle}; use --step scalar")
    return asked
