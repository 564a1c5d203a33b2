"""A set of agents under one driver: faults, tuning, samples and counts. No I/O."""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import Any

import numpy as np

from ..methods.base import Node
from ..methods.profile import AnyProfile
from ..optim.objectives import Average, Objective
from ..optim.vectors import Array, Vector
from ..protocol.faults import Churn, Conditions, change_times, conditions_at
from ..protocol.framing import PeerError
from ..protocol.ledger import Entry
from ..protocol.messages import Message
from ..protocol.reports import Counts, GiveUp, Sample, Spent
from ..protocol.specs import Constants, EdgeSpec, NodeSpec, Settings
from .machine import Machine
from .schedules.agent import Agent, Alarm, Edge, Send
from .schedules.catalogue import SCHEDULES

MAX_GIVE_UPS = 200  # between two reports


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
        self.ends: dict[Edge, EdgeSpec] = {}  # in the order of `tune` and `report`
        self.own_delays: dict[int, float] = {}
        self.machines: dict[Agent, Machine] = {}  # under physical time
        self._unstarted: set[Agent] = set()  # they wait for their constants
        self.conditions = Conditions()
        self.churns = [
            Churn(fault, f"{settings.seed}/churn/{k}", settings.nodes)
            for k, fault in enumerate(settings.faults)
            if fault.kind == "churn"
        ]
        self.running = False
        self.grace = inf
        self.trace_until = 0.0
        self.trace: list[tuple[int, int, float, float]] = []
        self.give_ups: list[GiveUp] = []
        self.upsets = 0  # changes that may raise the error with no fault in the method
        self.overflow: int | None = None  # a node whose step was not finite
        self.messages = self.bytes = 0

    def set(self, alarm: Alarm, at: float) -> None:
        raise NotImplementedError

    def time(self) -> float:
        raise NotImplementedError

    def chore(self, task: Callable[[float], None], at: float) -> None:
        """Run a task of the driver's own at a time."""
        self.set(Alarm(task), at)

    def sever(self, agent: Agent, edge: Edge, now: float, why: str) -> None:
        raise NotImplementedError

    def congested(self, agent: Agent) -> bool:
        return False

    def overflowed(self, node: int) -> None:
        self.overflow = node

    def gave_up(self, node: int, peer: int, now: float) -> None:
        self.upsets += 1
        if len(self.give_ups) < MAX_GIVE_UPS:
            self.give_ups.append(GiveUp(now, node, peer))

    def add(self, spec: NodeSpec, objective: Objective, method: AnyProfile) -> Agent:
        edges = [Edge(end.number, end.peer, end.delay) for end in spec.edges]
        for edge, end in zip(edges, spec.edges, strict=True):
            edge.hold *= self.settings.inject
            self.ends[edge] = end
        scalar = method.takes_floats and isinstance(objective, Average) and objective.dim == 1
        zero = 0.0 if scalar and not self.settings.compress else np.zeros(objective.dim)
        node = Node(
            spec.index,
            spec.name,
            objective,
            zero,
            edges,
            self.settings.nodes,
            self.settings.edges,
            self.settings.batch,
            self.settings.seed,
            self.settings.parameters,
        )
        agent = SCHEDULES[method.schedule].agent(method, node, edges, self.settings, self)
        agent.delay = self.own_delays[spec.index] = spec.delay
        if method.is_users:
            self._unstarted.add(agent)
            for edge in edges:
                edge.entry = Entry(zero)
        else:
            agent.blank()
        self.agents[agent.index] = agent
        if physics := self.settings.physics:
            rtts = [end.rtt for end in spec.edges]
            agent.machine = self.machines[agent] = Machine(agent, physics, rtts, self.time)
        return agent

    def link_up(self, agent: Agent, edge: Edge, now: float, send: Send) -> None:
        if machine := self.machines.get(agent):
            send = machine.sender(edge, self.ends[edge].rtt, send)
        agent.link_up(now, edge, send)

    def _set_waits(self, waits: bool) -> None:
        for machine in self.machines.values():
            machine.waits = waits

    def tune(self, given: Constants) -> None:
        columns = given.delay, given.rate, given.s, given.lead, given.weight
        for edge, row in zip(self.ends, np.column_stack(columns).tolist(), strict=True):
            edge.delay, edge.rate, edge.s, edge.lead, edge.weight = row
        if given.matrices is not None and given.matrix_of is not None:
            for edge, at in zip(self.ends, given.matrix_of.tolist(), strict=True):
                edge.matrix = given.matrices[at]
        for agent, horizon in zip(self.agents.values(), given.horizon.tolist(), strict=True):
            if agent in self._unstarted:
                self._first_start(agent, given.numbers)
            agent.tune(given.numbers, horizon)

    def _first_start(self, agent: Agent, numbers: dict[str, float]) -> None:
        """Its links may be up by now, so their ledgers stay."""
        self._unstarted.remove(agent)
        agent.method.constants = numbers
        entries = [edge.entry for edge in agent.edges]
        agent.blank()
        for edge, entry in zip(agent.edges, entries, strict=True):
            edge.entry = entry

    def launch(self, now: float) -> None:
        """Start the agents, the fault schedule and the deadlines."""
        if self.settings.faults:
            self._change(now)
        for time in change_times(self.settings.faults):
            if time > now:
                self.chore(self._change, time)
        for churn in self.churns:
            self._follow(churn, now)
        self.resume(now)
        if self.grace < inf and any(agent.has_deadlines for agent in self.agents.values()):
            self._patrol(now)

    def present(self) -> list[Agent]:
        absent = self.conditions.crashed | self.conditions.frozen
        return [agent for agent in self.agents.values() if agent.index not in absent]

    def resume(self, now: float) -> None:
        self.running = True
        self._set_waits(True)
        for agent in self.agents.values():
            if agent.index not in self.conditions.crashed:
                agent.start(now)

    def pause(self, now: float) -> int:
        self.running = False
        return max(agent.pause(now) for agent in self.agents.values())

    def finish(self, now: float, rounds: int, hurry: bool = False) -> bool:
        """Complete the exchanges in flight. True once all agents are at rest."""
        agents = self.present()
        self._set_waits(not hurry)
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
        if machine := self.machines.get(agent):
            machine.reset()

    def _patrol(self, now: float) -> None:
        for agent in self.present():
            agent.patrol(now)
        self.chore(self._patrol, now + self.grace / 2)

    def _follow(self, churn: Churn, now: float) -> None:
        if churn.next_at <= now:
            self._change(now)
        if churn.next_at < inf:
            self.chore(partial(self._follow, churn), churn.next_at)

    def _change(self, now: float) -> None:
        old, new = self.conditions, conditions_at(self.settings.faults, now)
        new.crashed.update(*(churn.advance(now) for churn in self.churns))
        self.conditions = new
        self.upsets += 1
        for i, agent in self.agents.items():
            if i in new.crashed - old.crashed:
                self._wipe(agent, now, "crashed")
            agent.delay = self.own_delays[i] * new.slow.get(i, 1.0)
            if i in new.frozen - old.frozen:
                agent.freeze(now)
            for edge in agent.edges:
                if tuple(sorted((i, edge.peer))) in new.cut:
                    self.sever(agent, edge, now, "cut")
                if self.settings.physics:
                    continue
                end = self.ends[edge]
                edge.hold = max(
                    end.delay * self.settings.inject,
                    end.own_delay * new.slow.get(i, 0.0),
                    end.peer_delay * new.slow.get(edge.peer, 0.0),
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

    def read(self, agent: Agent, seen: Any, slope: bool) -> tuple[Vector, Vector | None]:
        return agent.sampler.estimate(seen, slope)

    def _look(self, agent: Agent, now: float) -> Any:
        """Work counts only once its time has passed."""
        seen, machine = agent.snapshot(now), self.machines.get(agent)
        return seen if machine is None or machine.shown is None else machine.shown

    def sample(self, now: float, slopes: bool) -> Sample:
        pairs = [self.read(agent, self._look(agent, now), slopes) for agent in self.agents.values()]
        return Sample(
            stack([x for x, _ in pairs]),
            # A slow node may not know its gradient yet, and then no bound must be drawn from it.
            stack([x + inf if s is None else s for x, s in pairs]) if slopes else None,
            sum([edge.led for edge in self.ends]),
            self.upsets,
            self.overflow,
            self.spent(),
        )

    def optima(self) -> Sample:
        objectives = [agent.method.node.objective for agent in self.agents.values()]
        return Sample(stack([f.estimate(np.zeros(f.dim)) for f in objectives]))

    def spent(self) -> Spent:
        costs = [agent.method.node.cost for agent in self.agents.values()]
        passes = sum([cost.passes for cost in costs])
        prices = (agent.hessian_passes for agent in self.agents.values())
        in_hessians = sum([c.hessians * price for c, price in zip(costs, prices, strict=True)])
        return Spent(passes, sum([c.hessians for c in costs]), self.bytes, passes + in_hessians)

    def conserved(self) -> Array:
        return stack([agent.sampler.conserved() for agent in self.agents.values()])

    def report(self) -> Counts:
        trace, self.trace = self.trace, []
        give_ups, self.give_ups = self.give_ups, []
        return Counts(
            led=np.array([edge.led for edge in self.ends], dtype=np.intp),
            took=np.array([edge.took for edge in self.ends]),
            late=np.array([edge.late for edge in self.ends]),
            trace=np.array(trace).reshape(-1, 4),
            give_ups=give_ups,
            refusals=sum(agent.refusals for agent in self.agents.values()),
            messages=self.messages,
            spent=self.spent(),
            overrun=sum(agent.overrun for agent in self.agents.values()),
            owed=np.array([(m.waited, m.late, m.messages) for m in self.machines.values()]).reshape(
                -1, 3
            ),
        )


def stack(vectors: list[Vector]) -> Array:
    return np.array(vectors, dtype=np.float64).reshape(len(vectors), -1)
