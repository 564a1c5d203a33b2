"""The overlap agent: edges are locked, not nodes, and each edge exchanges back to back.

The end with the higher index offers its estimate. The other answers with the step, and both apply
it once the edge's delay has passed.
"""

from functools import partial
from heapq import heapify, heappop, heappush
from math import inf

from ...optim.vectors import Vector
from ...protocol.framing import PeerError
from ...protocol.messages import BUSY, COMMIT, NAMES, OFFER, REFUSAL, Message
from .agent import Alarm, Edge
from .pairwise import PairwiseAgent, Step

RETRY = 0.1  # units until an offer is made again to a neighbour that had not started


class OverlapAgent(PairwiseAgent):
    def blank(self) -> None:
        super().blank()
        for alarm in getattr(self, "alarms", {}).values():
            alarm.at = inf
        self.alarms = {e: Alarm(partial(self.ring, e)) for e in self.edges if e.peer < self.index}
        self.open: dict[Edge, tuple[float, float]] = {}  # (since, hold) until the step is known
        self.held: list[tuple[float, int, float, Edge, Step]] = []  # a heap, by due time
        self.holding: set[Edge] = set()
        self.expected: dict[Edge, float] = {}  # when the other end's next offer is due

    def start(self, now: float) -> None:
        super().start(now)
        self._wake_all(now)

    def thaw(self, now: float) -> None:
        super().thaw(now)
        self._wake_all(now)

    def _wake_all(self, now: float) -> None:
        for edge in self.edges:
            if edge not in self.holding:
                self._next(edge, now)

    def _next(self, edge: Edge, at: float) -> None:
        """The edge's next exchange begins at `at`."""
        if edge.peer < self.index:
            self.driver.set(self.alarms[edge], at)
        else:
            self.expected[edge] = at

    def ring(self, edge: Edge, now: float) -> None:
        if self.frozen or not self.running or not edge.ready or edge in self.open:
            return
        self.settle(now)
        if edge not in self.holding:
            self.open[edge] = now, self.draw_hold(edge)
            self.solve(now, edge, self._offer)

    def _offer(self, now: float, edge: Edge, x: Vector) -> None:
        edge.send((OFFER, edge.entry.count, self.open[edge][1], x))

    def receive(self, now: float, edge: Edge, message: Message) -> None:
        if self.frozen:
            edge.inbox.append(message)
            return
        self.settle(now)
        kind, _, detail, vector = message
        offers = edge.peer < self.index
        if not edge.ready:
            self.reconcile(edge, message)
            if self.running:
                self._next(edge, now)
        elif kind == OFFER and not offers and edge not in self.open:
            # The other end has waited out the last exchange, whatever this end's clock says.
            if edge in self.holding:
                _, _, since, _, step = self._withdraw(edge)
                self.apply(edge, step, since, now)
            if not self.running:
                edge.send(REFUSAL)
                return
            self.check_turn(edge, message)
            self.open[edge] = now, detail
            self.solve(now, edge, partial(self._commit, vector))
        elif kind == COMMIT and offers and edge in self.open:
            self.check_turn(edge, message)
            self._hold(now, edge, (vector, detail, 1.0))
        elif kind == BUSY and offers and edge in self.open:
            del self.open[edge]
            self._next(edge, now + RETRY)
        else:
            raise PeerError(f"{NAMES[kind]} out of turn")

    def _commit(self, offered: Vector, now: float, edge: Edge, x: Vector) -> None:
        step = self.commit(now, edge, x - offered)
        if step is not None:
            self._hold(now, edge, step)

    def _hold(self, now: float, edge: Edge, step: Step) -> None:
        since, hold = self.open.pop(edge)
        until = since + hold
        if until < now:
            self.overrun += now - until
            until = now
        heappush(self.held, (until, edge.index, since, edge, step))
        self.holding.add(edge)
        self._next(edge, until)

    def _withdraw(self, edge: Edge) -> tuple[float, int, float, Edge, Step]:
        item = self.held.pop([held[3] for held in self.held].index(edge))
        heapify(self.held)
        self.holding.remove(edge)
        return item

    def settle(self, now: float) -> None:
        held = self.held
        while held and held[0][0] <= now:
            until, _, since, edge, step = heappop(held)
            self.holding.remove(edge)
            self.apply(edge, step, since, until)

    def abandon(self, now: float, edge: Edge) -> None:
        self.open.pop(edge, None)
        if edge in self.holding:
            self._withdraw(edge)

    def awaited(self) -> list[tuple[Edge, float]]:
        waits = dict(self.expected) if self.running else {}
        waits.update((edge, since) for edge, (since, _) in self.open.items())
        return [(edge, since) for edge, since in waits.items() if edge.ready]

    def finish(self, now: float, rounds: int, hurry: bool) -> None:
        self.settle(inf)

    def at_rest(self) -> bool:
        return not self.open and not self.held and super().at_rest()
