"""Measure the error against the answer that the nodes still present should reach."""

from dataclasses import dataclass

import numpy as np

from ...experiment.graphs.network import connected_parts
from ...experiment.plan import Plan
from ...optim.objectives import minimise_sum
from ...optim.vectors import Array, Indices, norm
from ...protocol.faults import change_times, conditions_at

NOISE = 1e-18  # an error this small moves about by round-off alone


@dataclass
class Part:
    nodes: Indices
    best: Array | None  # the optimum of its own data, where that can be solved for


class ErrorMeter:
    def __init__(self, plan: Plan, x: Array) -> None:
        self.plan = plan
        self.changes = change_times(plan.faults)
        self.parts = [self._part(list(range(len(x))))]
        self.phase = 0  # how many changes of the fault schedule have passed
        best = self.parts[0].best
        # Without x*, the spread is a lower bound on the starting error, so the ratio stays a bound.
        centre = x.mean(axis=0) if best is None else best
        self.start = float(((x - centre) ** 2).sum())
        size = len(x) * norm(centre) ** 2
        if self.start <= 1e-21 * size:  # the nodes start at the optimum, up to round-off
            self.start = size or 1.0

    def _part(self, nodes: list[int]) -> Part:
        problem = self.plan.problem
        best = minimise_sum([problem.objectives[k] for k in nodes]) if problem.solvable else None
        return Part(np.array(nodes), best)

    def advance(self, now: float) -> None:
        """Follow the schedule. Only a fault that never ends can split the network."""
        phase = int(np.searchsorted(self.changes, now, "right")) if self.changes else 0
        if phase == self.phase:
            return
        self.phase = phase
        network, faults = self.plan.network, self.plan.faults
        final = conditions_at([fault for fault in faults if fault.lasting], now)
        away = conditions_at(faults, now).crashed
        stays = [k for k in range(len(network.names)) if k not in final.crashed | final.frozen]
        edges = network.edges[[tuple(edge) not in final.cut for edge in network.edges.tolist()]]
        groups = [[k for k in part if k not in away] for part in connected_parts(stays, edges)]
        if any(groups) and groups != [part.nodes.tolist() for part in self.parts]:
            self.parts = [self._part(group) for group in groups if group]

    @property
    def alive(self) -> Indices:
        return np.sort(np.concatenate([part.nodes for part in self.parts]))

    def error(self, x: Array, slopes: Array | None) -> float:
        return sum(self.part_error(part, x, slopes) for part in self.parts)

    def part_error(self, part: Part, x: Array, slopes: Array | None) -> float:
        rows = x if len(part.nodes) == len(x) else x[part.nodes]
        if part.best is not None:
            off = rows - part.best
            return float(np.vdot(off, off)) / self.start
        assert slopes is not None
        problem = self.plan.problem
        distances = np.linalg.norm(rows - rows.mean(axis=0), axis=1)
        # ‖x̄ − x*‖ ≤ ‖∇f(x̄)‖/Σσ, and each ∇f_i(x̄) lies within L_i‖x_i − x̄‖ of ∇f_i(x_i).
        slope = problem.smoothness[part.nodes] @ distances + norm(slopes[part.nodes].sum(axis=0))
        radius = slope / problem.sigma[part.nodes].sum()
        return float(distances @ distances + len(rows) * radius**2) / self.start

    def drift(self, conserved: Array) -> float:
        # Where the duals should be zero, their norms are round-off and no scale to divide by.
        floor = 1e-4 * float(self.plan.problem.sigma.min()) * self.start**0.5
        return max(
            norm(rows.sum(axis=0)) / max(float(np.linalg.norm(rows, axis=1).sum()), floor)
            for rows in (conserved[part.nodes] for part in self.parts)
        )
