"""Agents that exchange edge by edge, and keep a ledger so that no exchange is half applied."""

from collections.abc import Callable, Sequence
from math import inf

from ...optim.vectors import Vector, bounded
from ...protocol.control import Note
from ...protocol.framing import PeerError
from ...protocol.ledger import Entry
from ...protocol.messages import COMMIT, LEDGER, NAMES, Message
from .agent import Agent, Edge, Send

# A step that both ends know: (the vector, the gains, +1 where it is added or −1 where it is taken).
Step = tuple[Vector, Sequence[float], float]

GIVE_UP_AFTER = 3  # deadlines without a link


class PairwiseAgent(Agent):
    def blank(self) -> None:
        super().blank()
        self.mixed_at = 0.0
        self.mixing = False
        self.horizon: float = getattr(self, "horizon", inf)
        for edge in self.edges:
            edge.entry, edge.lost_at = Entry(self.zero), inf

    def settle(self, now: float) -> None:
        """Apply the steps whose delay has passed. It is done lazily, which saves their timers."""
        raise NotImplementedError

    def abandon(self, now: float, edge: Edge) -> None:
        """Drop the exchange in flight on an edge whose link is lost."""
        raise NotImplementedError

    def awaited(self) -> list[tuple[Edge, float]]:
        """The edges on which a message is due, and since when."""
        raise NotImplementedError

    def tune(self, constants: Note) -> None:
        self.rule.eta = constants["eta"]
        self.horizon = constants["horizon"]

    def start(self, now: float) -> None:
        self.running = True
        self._set_mixing(now)
        for edge in self.edges:
            if edge.lost_at < inf or not (edge.ready or edge.entry.epoch):
                edge.lost_at = now

    def pause(self, now: float) -> int:
        self.running = False
        self._set_mixing(now)
        return 0

    def freeze(self, now: float) -> None:
        super().freeze(now)
        self._set_mixing(now)

    def thaw(self, now: float) -> None:
        super().thaw(now)
        self._set_mixing(now)
        for edge in self.edges:
            if edge.lost_at < inf:
                edge.lost_at = now

    def _set_mixing(self, now: float) -> None:
        self.settle(now)
        self.duals, self.mixed_at = self.mixed(now), now
        self.mixing = self.running and not self.frozen and self.rule.duals > 1

    def mixed(self, now: float) -> Sequence[Vector]:
        elapsed = now - self.mixed_at
        if elapsed <= 0 or not self.mixing:
            return self.duals
        # Past the horizon the node has been stalled, and momentum must not coast unchecked.
        return self.rule.mix(self.duals, elapsed if elapsed < self.horizon else self.horizon)

    def dual(self, now: float) -> Vector:
        if not self.frozen:
            self.settle(now)
        return self.mixed(now)[0]

    def solve(self, now: float, edge: Edge, then: Callable[[float, Edge, Vector], None]) -> None:
        """Compute the estimate and pass it on, unless the edge's link is lost meanwhile."""
        if self.mixing and now > self.mixed_at:
            self.duals, self.mixed_at = self.mixed(now), now
        if self.offload is None:
            then(now, edge, self.objective.estimate(self.duals[0]))
            return
        session = edge.session

        def solved(later: float, x: Vector) -> None:
            if edge.session == session:
                then(later, edge, x)

        self.offload(self.duals[0], solved)

    def commit(self, now: float, edge: Edge, gap: Vector) -> Step | None:
        """Work out the step for both ends and send it. One that is not finite stops here."""
        move = self.rule.step(gap, edge)
        if not bounded(move):
            self.driver.tell("overflow", self.index, edge.peer, now)
            self.driver.sever(self, edge, now, "the step is not finite")
            return None
        gains = self.rule.gains(edge)
        edge.send((COMMIT, edge.entry.count, gains, move))
        return move, gains, -1.0

    def apply(self, edge: Edge, step: Step, since: float, until: float) -> None:
        move, gains, sign = step
        duals = self.duals
        # With nothing injected the lock is brief, and the step may as well date from its start.
        if self.mixing and until > self.mixed_at and self.settings.inject:
            duals, self.mixed_at = self.mixed(until), until
        # CDM's and CACDM's gains are spelt out, which saves a loop and a pass over long vectors.
        if gains[0] == 1.0 and len(gains) <= 2:
            first = duals[0] + move if sign > 0 else duals[0] - move
            self.duals = (
                (first, move * (sign * gains[1]) + duals[1]) if len(gains) > 1 else (first,)
            )
            added = move * (sign * 0.5 * (1.0 + gains[-1]))
        else:
            self.duals = [d + move * (sign * g) for d, g in zip(duals, gains, strict=True)]
            added = move * (sign * sum(gains) / len(gains))
        edge.entry.record(added)
        if sign < 0:
            edge.led += 1
        # One stall must not pass for the edge's delay, so a single sample counts for little.
        took, mean = until - since, edge.took
        edge.took = 0.8 * mean + 0.2 * (took if took < 4 * mean else 4 * mean)
        if since < self.driver.trace_until:
            self.driver.trace.append((self.index, edge.peer, since, until))

    def link_up(self, now: float, edge: Edge, send: Send) -> None:
        edge.send = send
        edge.lost_at = min(edge.lost_at, now)
        send((LEDGER, edge.entry.count, edge.entry.epoch, edge.entry.flow))

    def link_down(self, now: float, edge: Edge) -> None:
        if not self.frozen:
            self.settle(now)
        if edge.ready:
            edge.lost_at = now
        super().link_down(now, edge)
        self.abandon(now, edge)

    def reconcile(self, edge: Edge, message: Message) -> None:
        """Take the first message on a link, which must be the other end's ledger entry."""
        kind, count, epoch, flow = message
        if kind != LEDGER:
            raise PeerError(f"{NAMES[kind]} before the ledgers were compared")
        if not bounded(flow):
            raise PeerError("the ledger's flow is not finite")
        gain = edge.entry.reconcile(epoch, count, flow)
        if gain is not None:
            self.duals = [dual + gain for dual in self.duals]
        edge.ready, edge.lost_at = True, inf

    def deadline(self, edge: Edge) -> float:
        return self.driver.grace + 4 * max(edge.hold, edge.took) + edge.slack

    def patrol(self, now: float) -> None:
        for edge, since in self.awaited():
            if now - since > (allowed := self.deadline(edge)):
                # Doubling lets a neighbour that is merely slow get through in the end.
                edge.slack = min(allowed + edge.slack, 1000 * self.driver.grace)
                self.driver.sever(self, edge, now, f"no answer in {allowed:.0f} units")
        for edge in self.edges:
            if edge.lost_at < now and now - edge.lost_at > GIVE_UP_AFTER * self.deadline(edge):
                self.give_up(now, edge)

    def give_up(self, now: float, edge: Edge) -> None:
        # A link that is still being reconciled has already seen the old entry.
        self.driver.sever(self, edge, now, "given up")
        # The momentum goes too: a node left with no neighbour would keep it for ever.
        self.duals = [self.conserved() + edge.entry.give_up()] * len(self.duals)
        edge.lost_at = inf
        self.driver.tell("give-up", self.index, edge.peer, now)

    def at_rest(self) -> bool:
        return all(edge.lost_at == inf for edge in self.edges)

    def check_turn(self, edge: Edge, message: Message) -> None:
        """Refuse a message that belongs to another exchange, or has the wrong number of gains."""
        kind, count, detail, _ = message
        if count != edge.entry.count:
            raise PeerError(f"{NAMES[kind]} of exchange {count} during {edge.entry.count}")
        if kind == COMMIT and len(detail) != len(self.duals):
            raise PeerError(f"COMMIT has {len(detail)} gains for {len(self.duals)} duals")
