"""Run a plan in virtual time."""

import math
import threading
from time import monotonic

import numpy as np

from ...experiment.estimate import estimate_units
from ...experiment.plan import Plan
from ...node.host import sample_times
from ..measure.monitor import Monitor
from ..measure.stopping import Verdict
from .network import VirtualNetwork

GRACE = 25.0  # units
LAST_UNIT = 1e15  # past this a float cannot tell one unit from the next


class Simulation:
    def __init__(self, plan: Plan, monitor: Monitor, stop: threading.Event) -> None:
        self.plan, self.monitor, self.stop = plan, monitor, stop
        self.network = VirtualNetwork(plan.settings)
        self.nodes = np.arange(len(plan.network.names))
        self.with_duals = not plan.problem.solvable

    def _tune(self) -> None:
        self.network.tune(self.monitor.damped().for_host(self.nodes, self.plan.ends(self.nodes)))

    def _first_interval(self) -> float:
        """A power of two, so that samples fall on the whole units at which rounds end."""
        wanted = min(1.0, estimate_units(self.plan) / 200 or 1.0)
        return float(2.0 ** math.floor(math.log2(wanted)))

    def run(self, launched: float) -> tuple[str, str]:
        """Return the status and its message."""
        plan, monitor, network = self.plan, self.monitor, self.network
        for spec, objective in zip(plan.specs, plan.problem.objectives, strict=True):
            network.add(spec, objective, plan.rule)
        network.connect()
        verdict = monitor.begin(network.sample(0.0, False)["x"], [self.nodes], plan.tuning)
        self._tune()
        network.trace_until = monitor.trace_window()
        if plan.faults:
            network.grace = GRACE
        times = sample_times(self._first_interval(), math.inf)
        last = min(plan.options.max_units or LAST_UNIT, LAST_UNIT)
        monitor.origin = saved = monotonic()
        monitor.startup = monitor.origin - launched
        network.launch(0.0)
        while verdict is not Verdict.STOP:
            if verdict is Verdict.REST:
                if self._rest():
                    break
                network.resume(network.now)
            elif verdict is not Verdict.GO:
                self._tune()
                if verdict is Verdict.START_OVER:
                    network.start_over(network.now)
            wall = monotonic()
            late = wall - monitor.origin > plan.options.timeout or network.now >= last
            if late or self.stop.is_set():
                if self._rest():
                    break
                return monitor.out_of_time() if late else ("interrupted", "")
            if wall - saved > 2:
                monitor.count(0, network.report())
                monitor.checkpoint()
                saved = monotonic()
            now = min(next(time for time in times if time > network.now), last)
            network.run_until(now)
            verdict = monitor.observe(now, network.sample(now, self.with_duals))
        monitor.count(0, network.report())
        return monitor.stopping.status, monitor.stopping.message

    def _rest(self) -> bool:
        network, monitor = self.network, self.monitor
        rounds = network.pause(network.now)
        # Lost links need time to come back or be given up, and nodes to catch up on rounds.
        slowest = max((edge.hold for edge in network.delays), default=0)
        deadline = network.now + 20 * GRACE + (80 + min(rounds, len(self.nodes))) * slowest
        while not (rested := network.finish(network.now, rounds)):
            if network.next_event() > deadline:
                break
            network.run_until(network.next_event())
        monitor.count(0, network.report())
        sample = network.sample(network.now, self.with_duals)
        done = monitor.at_rest(network.now, sample, network.conserved() if rested else None)
        monitor.clocks = {
            "asked_rate": float(monitor.tuning.expected.sum()),
            "achieved_rate": sample["exchanges"] / network.now if network.now else None,
        }
        return done
