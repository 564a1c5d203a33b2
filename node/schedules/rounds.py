"""The synchronous agent: a round ends when every edge at the node has taken its delay."""

from collections import defaultdict
from functools import partial
from math import inf

from ...optim.vectors import Vector, bounded
from ...protocol.control import Note
from ...protocol.framing import PeerError
from ...protocol.messages import NAMES, ROUND, Message
from .agent import Agent, Alarm, Edge, Send


class SyncAgent(Agent):
    """There is no global barrier, but neighbours are never more than one round apart."""

    def blank(self) -> None:
        super().blank()
        if hasattr(self, "alarm"):
            self.alarm.at = inf
        self.alarm: Alarm = Alarm(self.ring)
        self.previous: Vector = self.zero
        self.omega = 1.0
        self.round = 0  # rounds completed
        self.begun = 0
        self.limit: float = 0
        self.hurry = False
        self.since = self.due = inf
        self.said: dict[int, tuple[Vector, dict[Edge, float]]] = {}
        self.heard: dict[int, dict[Edge, tuple[float, float, Vector]]] = defaultdict(dict)

    def tune(self, constants: Note) -> None:
        self.nesterov: float = constants["nesterov"]
        self.chebyshev: float = constants["chebyshev"]

    def start(self, now: float) -> None:
        self.running, self.hurry, self.limit = True, False, inf
        self._begin(now)

    def pause(self, now: float) -> int:
        self.running, self.limit = False, self.begun
        return self.begun

    def finish(self, now: float, rounds: int, hurry: bool) -> None:
        # The duals sum to zero only when all nodes have done the same number of rounds.
        if (self.hurry, self.limit) != (hurry, rounds):
            self.hurry, self.limit = hurry, rounds
            self._schedule(now)
            self._begin(now)

    def at_rest(self) -> bool:
        return self.round >= self.limit or not self.edges

    def thaw(self, now: float) -> None:
        super().thaw(now)
        self._schedule(now)
        self._begin(now)

    def _begin(self, now: float) -> None:
        if self.begun > self.round or self.begun >= self.limit or self.frozen or not self.edges:
            return
        self.begun += 1
        self.since = now
        if self.offload is None:
            self._announce(self.alarm, now, self.objective.estimate(self.duals[0]))
        else:
            self.offload(self.duals[0], partial(self._announce, self.alarm))

    def _announce(self, alarm: Alarm, now: float, x: Vector) -> None:
        if alarm is not self.alarm:
            return  # the node was blanked while it computed
        if not bounded(x):
            self.driver.tell("overflow", self.index, self.index, now)
            return
        self.overrun += now - self.since
        self.since = now
        holds = {edge: self.draw_hold(edge) for edge in self.edges}
        self.said[self.round] = x, holds
        self.said.pop(self.round - 2, None)
        for edge, hold in holds.items():
            edge.send((ROUND, self.round, hold, x))
        self._schedule(now)

    def link_up(self, now: float, edge: Edge, send: Send) -> None:
        edge.send, edge.ready = send, True
        for number, (x, holds) in self.said.items():
            send((ROUND, number, holds[edge], x))

    def receive(self, now: float, edge: Edge, message: Message) -> None:
        if self.frozen:
            edge.inbox.append(message)
            return
        kind, number, hold, x = message
        if kind != ROUND or number > self.round + 1:
            raise PeerError(f"{NAMES[kind]} {number} during round {self.round}")
        if number >= self.round and edge not in self.heard[number]:
            self.heard[number][edge] = now, hold, x
            if number == self.round:
                self._schedule(now)

    def _schedule(self, now: float) -> None:
        heard = self.heard[self.round]
        if len(heard) < len(self.edges) or self.round not in self.said:
            return
        holds = self.said[self.round][1]
        # Both ends use the delay that the lower one drew.
        due = max(
            max(self.since, arrived) + (holds[edge] if self.index < edge.peer else hold)
            for edge, (arrived, hold, _) in heard.items()
        )
        self.driver.set(self.alarm, now if self.hurry else max(now, due))

    def ring(self, now: float) -> None:
        if self.frozen:
            return
        heard, x = self.heard.pop(self.round), self.said[self.round][0]
        dual = stepped = self.duals[0]
        for edge in self.edges:
            stepped = stepped - edge.descend(x - heard[edge][2])
            edge.led += self.index < edge.peer
        if self.chebyshev:
            self.duals = (self.omega * stepped + (1 - self.omega) * self.previous,)
            self.previous = dual
            self.omega = 1 / (1 - self.chebyshev**2 * (self.omega / 4 if self.round else 0.5))
        else:
            self.duals = (stepped + self.nesterov * (stepped - self.previous),)
            self.previous = stepped
        if self.since < self.driver.trace_until:
            slowest = max(self.edges, key=lambda edge: edge.hold)
            began = max(self.since, now - slowest.hold) if slowest.hold else self.since
            self.driver.trace.append((self.index, slowest.peer, began, now))
        self.round += 1
        self._begin(now)
