"""A checked experiment: everything that a driver needs to run it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..node.schedules.agent import Settings
from ..node.user_code import load_code
from ..optim import rates
from ..optim.custom import CustomRule, UserCodeError
from ..optim.tuning import (
    Curvature,
    Steps,
    Tuning,
    exchange_tuning,
    overlap_tuning,
    sync_tuning,
    with_momentum,
)
from ..optim.vectors import Array, Indices
from ..protocol.control import Note
from ..protocol.faults import Fault
from .errors import InputError
from .faults import parse_fault
from .graphs.network import Network, build_network
from .options import METHODS, Options
from .problem import Problem, build_problem, node_files, reading_of
from .user_code import describe_code

MAX_STEP_MATRICES = 50_000_000  # edges × dimension², for `--step curvature`
AUTO_CURVATURE_DIM = 150
CAUTION = 0.7  # real rates wander, and momentum tuned for too high a rate diverges


@dataclass
class Plan:
    options: Options
    simulated: bool
    network: Network
    faults: list[Fault]
    code: dict[str, Note | None]  # the user's problem and method
    notes: list[str]
    # Under --local-data the cluster sets this, once the workers have read their files.
    problem: Problem = field(init=False)

    @property
    def method(self) -> str:
        method = self.options.method
        if isinstance(method, str):
            return method if method in METHODS else method.rpartition("/")[2]
        return str(getattr(method, "__name__", "custom"))

    @property
    def family(self) -> str:
        if self.code["method"] is not None:
            return "rlnm"
        return {"sync": "sync", "sync-accelerated": "sync", "overlap": "overlap"}.get(
            self.method, "rlnm"
        )

    @cached_property
    def rule(self) -> Any:
        """The name of a built-in rule, or the user's class."""
        builtin = "cacdm" if self.method in ("cacdm", "overlap") else "cdm"
        return load_code(self.code["method"]) or builtin

    @cached_property
    def accelerated(self) -> bool:
        if self.code["method"] is not None:
            return CustomRule(self.rule, self.network.names[0], 1).duals > 1
        return self.method not in ("cdm", "sync")

    @property
    def flat_out(self) -> bool:
        return not self.simulated and self.options.time_unit == 0

    @property
    def ppp(self) -> bool:
        return self.options.model == "ppp" and self.family == "rlnm"

    @property
    def as_printed(self) -> bool:
        """Whether rates and momentum follow the paper."""
        return self.ppp or self.options.rates == "paper"

    @cached_property
    def step(self) -> str:
        options, problem = self.options, self.problem
        if problem.kind == "average":
            return "scalar"  # which is the exact step here
        size = len(self.network.edges) * problem.dim**2
        obstacle = None
        if not problem.solvable:
            obstacle = "needs a built-in problem"
        elif size > MAX_STEP_MATRICES:
            obstacle = (
                "holds a matrix for each edge, and edges × dimensions² is past the limit of "
                f"{MAX_STEP_MATRICES:,}"
            )
        elif problem.kind != "ridge" and self.family == "sync":
            obstacle = (
                f"changes as a {problem.kind} run goes, which synchronous rounds cannot follow"
            )
        if options.step == "auto":
            cheap = problem.dim <= AUTO_CURVATURE_DIM and size <= MAX_STEP_MATRICES / 10
            wins = cheap and not obstacle and not self.as_printed
            return "curvature" if wins else "scalar"
        if options.step == "curvature" and obstacle:
            raise InputError(f"--step curvature {obstacle}; use --step scalar")
        return options.step

    def check_method(self) -> None:
        """Refuse a step or a rule that does not fit the problem."""
        if self.step and self.code["method"] is not None:
            CustomRule(self.rule, self.network.names[0], self.problem.dim).check()

    @cached_property
    def steps(self) -> Steps:
        exact = self.problem.kind == "ridge"
        return self.steps_at(np.zeros(self.problem.dim), trust=1.0 if exact else 0.0)

    def steps_at(self, x: Array, trust: float) -> Steps:
        """The steps for the Hessians at x. With no trust in them, that is the safe scalar step."""
        problem, hessians = self.problem, None
        if self.step == "curvature":
            floor = problem.sigma[:, None, None] * np.eye(problem.dim)
            hessians = np.array([f.hessian(x) for f in problem.objectives]) if trust else floor
            hessians = floor + trust * (hessians - floor)
        curvature = Curvature(
            problem.sigma, problem.smoothness, hessians, problem.kind == "average"
        )
        return Steps(self.network.spectrum, curvature)

    @cached_property
    def tuning(self) -> Tuning:
        return self.tune(self.network.delay)

    def tune(self, delay: Array, floor: float = 0.0) -> Tuning:
        """The method's constants at full momentum. No edge is planned as quicker than `floor`."""
        graph, steps = self.network.spectrum, self.steps
        if not len(delay):
            return exchange_tuning(steps, delay, delay, delay)
        if self.family == "sync":
            return sync_tuning(steps, delay, self.accelerated)
        if self.family == "overlap":
            return self.retune(exchange_tuning(steps, delay, 1 / delay, 1 / delay))
        if self.ppp:
            rate = expected = 1 / delay
        else:
            planned = np.maximum(delay, floor)
            if self.as_printed:
                rate = rates.paper_rates(graph, planned)
            else:
                rate = rates.attempt_rates(graph, rates.tuned_targets(graph, planned), delay)
            expected = rates.achieved_rates(graph, rate, delay, self.options.epsilon)
        return self.retune(exchange_tuning(steps, delay, rate, expected))

    def retune(self, old: Tuning) -> Tuning:
        """Keep the delays and rates, and work out the rest for the present steps."""
        if self.family == "overlap":
            tuning = overlap_tuning(self.steps, old.delay)
        else:
            tuning = exchange_tuning(self.steps, old.delay, old.rate, old.expected)
            if self.accelerated:
                as_printed = self.as_printed and not self.flat_out
                basis = old.rate if as_printed else old.expected
                tuning = with_momentum(tuning, self.steps, basis, as_printed)
        if self.flat_out:
            return replace(tuning.damped(CAUTION if old.measured else 0.0), measured=old.measured)
        return tuning

    @property
    def settings(self) -> Settings:
        options = self.options
        kind, _, amount = (options.jitter or "").partition(":")
        return Settings(
            self.family,
            options.seed,
            options.epsilon,
            inject=not (self.flat_out or self.ppp),
            adaptive=self.flat_out,
            jitter=(kind, float(amount)) if kind and not self.flat_out else None,
            faults=self.faults,
        )

    @cached_property
    def specs(self) -> list[Note]:
        """What each agent knows of the network."""
        network = self.network
        own = network.node_delay.tolist()
        specs: list[Note] = [
            {"index": k, "name": name, "edges": []} for k, name in enumerate(network.names)
        ]
        edges = zip(network.edges.tolist(), network.delay.tolist(), strict=True)
        for index, ((i, j), delay) in enumerate(edges):
            specs[i]["edges"].append((index, j, delay, own[i], own[j]))
            specs[j]["edges"].append((index, i, delay, own[j], own[i]))
        return specs

    def ends(self, nodes: Indices) -> Indices:
        """The edge of each edge end of these nodes, in the order that a host keeps them."""
        return np.array([end[0] for k in nodes for end in self.specs[k]["edges"]], dtype=np.intp)


def make_plan(options: Options, simulated: bool) -> Plan:
    notes: list[str] = []
    if options.model == "ppp" and not simulated:
        raise InputError("--model ppp has instant exchanges, so only `lossnet simulate` can run it")
    network = build_network(options, notes)
    faults = [parse_fault(spec, network) for spec in options.fault]
    gone = {fault.nodes[0] for fault in faults if fault.lasting and fault.kind != "cut"}
    if len(gone) == len(network.names):
        raise InputError("the faults leave no node alive")
    try:
        code = {
            name: describe_code(options, name, len(network.names)) for name in ("problem", "method")
        }
        plan = Plan(options, simulated, network, faults, code, notes)
        _check_modes(plan)
        if options.local_data and not simulated:
            reading_of(options)
            if "{node}" not in str(options.data) or not node_files(options, network.names):
                raise InputError(
                    "--local-data needs --data with {node} in it, as in data/{node}.csv"
                )
        else:
            plan.problem = build_problem(options, network, code["problem"], notes)
            plan.check_method()
    except UserCodeError as error:
        raise InputError(str(error)) from None
    return plan


def _check_modes(plan: Plan) -> None:
    options = plan.options
    if options.model == "ppp" and plan.family == "overlap":
        raise InputError(
            "--model ppp has no exchanges in flight, so --method overlap cannot use it"
        )
    if plan.ppp and (options.jitter or any(fault.kind == "slow" for fault in plan.faults)):
        raise InputError(
            "--model ppp has instant exchanges, so jitter and slow faults do not apply"
        )
    if options.step == "curvature" and options.local_data and not plan.simulated:
        raise InputError(
            "--step curvature needs the nodes' Hessians, which --local-data keeps away"
        )
    if plan.flat_out and options.max_units is not None:
        raise InputError("--time-unit 0 has no units to count; use --timeout, not --max-units")
    network = plan.network
    if plan.flat_out and ((network.delay != 1).any() or options.jitter):
        ones = np.ones_like(network.node_delay), np.ones_like(network.delay)
        plan.network = Network(network.names, network.edges, *ones, [])
        plan.notes.append(
            "--time-unit 0 injects nothing, so stragglers, delays and jitter are ignored"
        )
    if 0 < options.tol < 1e-24:
        plan.notes.append(f"--tol {options.tol:g} is near round-off, and may never be reached")
