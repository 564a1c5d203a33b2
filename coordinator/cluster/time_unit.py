"""Choose a time unit that the machine can keep, and say afterwards whether it was kept."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...experiment.plan import Plan
from ...node import probe
from ...node.offload import SLOW_SECONDS
from ...optim.vectors import Array, Indices
from ..measure.totals import Totals

FLAT_OUT_UNIT = 1e-3  # seconds; what fault times count in under --time-unit 0
SHORTEST_DELAY = 1e-3  # seconds; timers ring about 0.05 ms late
TARGET_LOAD = 0.5  # by the cost model, which errs high; about a third when measured
MAX_LOAD = 0.9
TARGET_SLIP, MAX_SLIP = 0.04, 0.1
ASK_SECONDS = 2e-4  # a late ring, and the wait for a refusal
STOPPING_SECONDS = 0.01
SAMPLE_BYTES_A_SECOND = 16 << 20


@dataclass(frozen=True)
class Costs:
    """Seconds."""

    message: float
    vector: float  # at each end of an exchange
    solve: Array  # for each node
    round_trip: float = 0.0
    crowding: float = 1.0  # workers for each core, where they share one

    @classmethod
    def measured_here(cls, plan: Plan, crowding: float) -> "Costs":
        solve = np.array([probe.solve_seconds(f) for f in plan.problem.objectives])
        return cls(
            probe.message_seconds(), probe.vector_seconds(plan.problem.dim), solve, 0, crowding
        )

    @property
    def exchange(self) -> float:
        return 3 * self.message + 2 * (self.vector + float(self.solve.max()))


def round_up(seconds: float) -> float:
    decade = 10.0 ** math.floor(math.log10(seconds))
    return float(
        f"{next(k for k in (1, 1.5, 2, 3, 5, 7, 10) if k * decade >= seconds * 0.999) * decade:.2g}"
    )


def show(seconds: float) -> str:
    """As --time-unit takes it."""
    return f"{seconds:.3g}s" if seconds >= 1 else f"{seconds * 1e3:.3g}ms"


def choose_unit(plan: Plan, hosts: list[Indices], costs: Costs) -> float:
    graph, tuning = plan.network.spectrum, plan.tuning
    if not len(tuning.delay):
        return SHORTEST_DELAY
    done = graph.at_nodes(tuning.expected)
    messages = done  # for each node: half of those on its edges
    late = 0.0  # seconds that a node loses in each unit
    if plan.family == "rlnm":
        # Only idle nodes ask. A refusal takes two messages, and an exchange three.
        idle = 1 - graph.at_nodes(tuning.expected * tuning.delay)
        asks = graph.at_nodes(tuning.rate * (idle[graph.i] + idle[graph.j]) / 2)
        messages = asks + done / 2
        late = float(asks.mean()) / 2 * (ASK_SECONDS + costs.round_trip)
    work = messages * costs.message + done * (costs.vector + costs.solve)
    shares = [float(work[nodes].sum()) for nodes in hosts]
    busiest = max(max(shares), sum(shares) / len(shares) * costs.crowding)
    # An exchange's real work and travel must also fit inside its injected delay.
    real = 2 * (costs.vector + costs.round_trip) + costs.solve[graph.i] + costs.solve[graph.j]
    if plan.family == "sync":
        # A round's work comes in one burst, and adds to the round's time.
        busiest *= 4
        fit = max(20 * float(real.max()), 4 * SHORTEST_DELAY) / float(tuning.delay.max())
        fit = max(fit, SHORTEST_DELAY / float(tuning.delay.min()))
    else:
        floor = SHORTEST_DELAY * (2 if plan.family == "overlap" else 1)
        fit = float((np.maximum(1.5 * real, floor) / tuning.delay).max())
    return round_up(max(busiest / TARGET_LOAD, fit, late / TARGET_SLIP))


def sample_seconds(plan: Plan, hosts: list[Indices], costs: Costs) -> float:
    """The shortest gap between samples: they get 4% of a worker, and a fixed bandwidth."""
    each = 3e-6 + costs.vector / 5 + np.where(costs.solve < SLOW_SECONDS, costs.solve, 0)
    effort = max(float(each[nodes].sum()) for nodes in hosts) * max(costs.crowding, 1)
    size = 8 * len(each) * plan.problem.dim * (1 if plan.problem.solvable else 2)
    return max(0.002, 0.001 * len(hosts), 25 * effort, size / SAMPLE_BYTES_A_SECOND)


def review_clocks(
    plan: Plan, totals: Totals, costs: Costs, unit: float, units: float, automatic: float
) -> dict[str, Any]:
    """How well the clocks were kept. `better_unit` is set when they were not."""
    seconds = max(units * unit, 1e-9)
    loads = [cpu / seconds for cpu in totals.per_host("cpu")]
    load = max(max(loads), sum(loads) / len(loads) * costs.crowding)
    achieved = float(totals.exchanges().sum()) / max(units, 1e-9)
    clocks: dict[str, Any] = {
        "timer_lag": totals.total("lag") / max(totals.total("rings"), 1) * unit,
        "cpu_load": load,
    }
    if plan.flat_out:
        return clocks
    delay, asked = plan.network.delay, float(plan.tuning.expected.sum())
    # Lateness counts against the time of whatever waits: a node, or under overlap a quick edge.
    waiters = float(len(plan.network.names))
    if plan.family == "overlap" and len(delay):
        waiters = float((delay.min() / delay).sum())
    slip = (totals.total("lag") + totals.total("overrun")) / (waiters * max(units, 1e-9))
    if plan.family == "sync" and asked and not plan.faults and not plan.options.jitter:
        # Rounds have a known length, so all lateness shows, that of messages too.
        slip = max(slip, 1 - achieved / asked - STOPPING_SECONDS / seconds)
    clocks |= {"slip": slip, "asked_rate": asked, "achieved_rate": achieved, "better_unit": None}
    # A late node also holds up its neighbours, so the rate can fall by more than the slip.
    late = slip > MAX_SLIP or (slip > MAX_SLIP / 2 and achieved < 0.85 * asked and not plan.faults)
    if achieved and (late or (load > MAX_LOAD and seconds > 0.2)):
        demand = load * max(1.0, asked / achieved)
        clocks["better_unit"] = round_up(max(automatic, 2 * unit, unit * demand / 0.5))
    return clocks


def overload_warning(clocks: dict[str, Any], unit: float) -> str:
    return (
        f"overloaded: this machine could not keep a unit of {show(unit)} (CPU load "
        f"{clocks['cpu_load']:.0%}, {min(clocks['slip'], 1):.0%} of the time lost to lateness), so the "
        f"times measure the CPU and not the method; use --time-unit {show(clocks['better_unit'])}"
    )
