"""A set of agents under one driver: faults, tuning, samples and counts. No I/O."""

from collections.abc import Callable, Iterator
from math import inf
from typing import Any

import numpy as np

from ..optim.custom import CustomRule
from ..optim.objectives import Average, Objective
from ..optim.rules import CACDM, CDM, UpdateRule
from ..optim.vectors import Array, Vector
from ..protocol.control import Note
from ..protocol.faults import Conditions, change_times, conditions_at
from ..protocol.framing import PeerError
from ..protocol.messages import Message
from .schedules.agent import Agent, Alarm, Edge, Settings
from .schedules.edge_locks import OverlapAgent
from .schedules.node_locks import RlnmAgent
from .schedules.rounds import SyncAgent

FAMILIES: dict[str, type[Agent]] = {"rlnm": RlnmAgent, "overlap": OverlapAgent, "sync": SyncAgent}
RULES: dict[str, type[UpdateRule]] = {"cdm": CDM, "cacdm": CACDM}
MAX_EVENTS = 200  # between two reports


def sample_times(shortest: float, longest: float) -> Iterator[float]:
    """Every host samples at these times, about 1% of the elapsed time apart."""
    now, step = 0.0, shortest
    while True:
        now += step
        yield now
        if 2 * step <= min(longest, now / 64):
            step *= 2


class Host:
    """The part of a driver that TCP and the simulator share."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.agents: dict[int, Agent] = {}
        self.delays: dict[Edge, tuple[float, float, float]] = {}  # the edge's, own, the peer's
        self.conditions = Conditions()
        self.running = False
        self.grace = inf
        self.trace_until = 0.0
        self.trace: list[tuple[int, int, float, float]] = []
        self.events: list[tuple[float, str, int, int]] = []
        self.upsets = 0  # changes that may raise the error with no fault in the method
        self.overflow: int | None = None  # a node whose step was not finite
        self.messages = 0

    def set(self, alarm: Alarm, at: float) -> None:
        raise NotImplementedError

    def chore(self, task: Callable[[float], None], at: float) -> None:
        """Run a task of the driver's own at a time."""
        self.set(Alarm(task), at)

    def sever(self, agent: Agent, edge: Edge, now: float, why: str) -> None:
        raise NotImplementedError

    def tell(self, kind: str, node: int, peer: int, now: float) -> None:
        if kind == "overflow":
            self.overflow = node
            return
        self.upsets += 1
        if len(self.events) < MAX_EVENTS:
            self.events.append((now, kind, node, peer))

    def add(self, spec: Note, objective: Objective, rule: str | Callable[[], Any]) -> Agent:
        edges = []
        for index, peer, *delays in spec["edges"]:
            edge = Edge(index, peer, delays[0])
            edge.hold *= self.settings.inject
            self.delays[edge] = delays[0], delays[1], delays[2]
            edges.append(edge)
        zero: Vector = np.zeros(objective.dim)
        if isinstance(rule, str):
            update = RULES[rule]()
            if isinstance(objective, Average) and objective.dim == 1:
                zero = 0.0
        else:
            update = CustomRule(rule, spec["name"], objective.dim)
        agent = FAMILIES[self.settings.family](
            spec["index"], edges, objective, update, zero, self.settings, self
        )
        self.agents[agent.index] = agent
        return agent

    def ends(self) -> list[Edge]:
        """All edge ends, in the order of `tune` and `report`."""
        return [edge for agent in self.agents.values() for edge in agent.edges]

    def tune(self, tuning: Note) -> None:
        ends = self.ends()
        for field in ("delay", "rate", "s", "lead", "weight"):
            for edge, value in zip(ends, tuning[field].tolist(), strict=True):
                setattr(edge, field, value)
        if "matrix" in tuning:
            for edge, at in zip(ends, tuning["matrix_of"].tolist(), strict=True):
                edge.matrix = tuning["matrix"][at]
        for agent, horizon in zip(self.agents.values(), tuning["horizon"].tolist(), strict=True):
            agent.tune({**tuning["constants"], "horizon": horizon})

    def launch(self, now: float) -> None:
        """Start the agents, the fault schedule and the deadlines."""
        if self.settings.faults:
            self._change(now)
        for time in change_times(self.settings.faults):
            if time > now:
                self.chore(self._change, time)
        self.resume(now)
        if self.grace < inf:
            self._patrol(now)

    def present(self) -> list[Agent]:
        absent = self.conditions.crashed | self.conditions.frozen
        return [agent for agent in self.agents.values() if agent.index not in absent]

    def resume(self, now: float) -> None:
        self.running = True
        for agent in self.agents.values():
            if agent.index not in self.conditions.crashed:
                agent.start(now)

    def pause(self, now: float) -> int:
        self.running = False
        return max(agent.pause(now) for agent in self.agents.values())

    def finish(self, now: float, rounds: int, hurry: bool = False) -> bool:
        """Complete the exchanges in flight. True once all agents are at rest."""
        agents = self.present()
        for agent in agents:
            agent.finish(now, rounds, hurry)
        return all(agent.at_rest() for agent in agents)

    def start_over(self, now: float) -> None:
        """Go back to the starting point, after a divergence."""
        for agent in self.agents.values():
            self._wipe(agent, now, "starting over")
        self.overflow = None
        self.upsets += 1
        if self.running:
            self.resume(now)

    def _wipe(self, agent: Agent, now: float, why: str) -> None:
        agent.running = False
        for edge in agent.edges:
            self.sever(agent, edge, now, why)
        agent.blank()

    def _patrol(self, now: float) -> None:
        for agent in self.present():
            agent.patrol(now)
        self.chore(self._patrol, now + self.grace / 2)

    def _change(self, now: float) -> None:
        old, new = self.conditions, conditions_at(self.settings.faults, now)
        self.conditions = new
        self.upsets += 1
        for i, agent in self.agents.items():
            if i in new.crashed - old.crashed:
                self._wipe(agent, now, "crashed")
            if i in new.frozen - old.frozen:
                agent.freeze(now)
            for edge in agent.edges:
                if tuple(sorted((i, edge.peer))) in new.cut:
                    self.sever(agent, edge, now, "cut")
                delay, own, theirs = self.delays[edge]
                edge.hold = max(
                    delay * self.settings.inject,
                    own * new.slow.get(i, 0.0),
                    theirs * new.slow.get(edge.peer, 0.0),
                )
            if i in old.frozen - new.frozen:
                agent.thaw(now)
                for edge in agent.edges:
                    while edge.inbox:
                        self.deliver(agent, edge, now, edge.inbox.pop(0))
            if i in old.crashed - new.crashed and self.running:
                agent.start(now)

    def deliver(self, agent: Agent, edge: Edge, now: float, message: Message) -> None:
        try:
            agent.receive(now, edge, message)
        except PeerError as error:
            self.sever(agent, edge, now, str(error))

    def estimate(self, agent: Agent, dual: Vector) -> tuple[Vector, Vector]:
        """An estimate, and the dual that it comes from."""
        return agent.objective.estimate(dual), dual

    def sample(self, now: float, with_duals: bool) -> Note:
        pairs = [self.estimate(agent, agent.dual(now)) for agent in self.agents.values()]
        return {
            "x": stack([x for x, _ in pairs]),
            "duals": stack([dual for _, dual in pairs]) if with_duals else None,
            "exchanges": sum([edge.led for edge in self.delays]),
            "upsets": self.upsets,
            "overflow": self.overflow,
        }

    def conserved(self) -> Array:
        return stack([agent.conserved() for agent in self.agents.values()])

    def report(self) -> Note:
        """The counts so far, and the trace and events since the last report."""
        ends, agents = self.ends(), self.agents.values()
        trace, self.trace = self.trace, []
        events, self.events = self.events, []
        return {
            "led": np.array([edge.led for edge in ends], dtype=np.int64),
            "took": np.array([edge.took for edge in ends]),
            "refusals": sum(agent.refusals for agent in agents),
            "overrun": sum(agent.overrun for agent in agents),
            "messages": self.messages,
            "trace": np.array(trace).reshape(-1, 4),
            "events": events,
        }


def stack(vectors: list[Vector]) -> Array:
    return np.array(vectors, dtype=np.float64).reshape(len(vectors), -1)
