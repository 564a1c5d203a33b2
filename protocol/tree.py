"""One node's part of a spanning tree: its waves, one after another, and the tree's repair.

A reset link costs nothing: each end says what it has heard, and the other sends the rest again. When a
tree neighbour is given up, or a node comes back, a node floods a higher epoch. Each takes the neighbour from
which it first hears of that as its parent, and the waves begin again from 0. No sum mixes epochs.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from math import inf
from typing import TypeAlias

from .framing import PeerError
from .terms import Term
from .tree_messages import EPOCH, HELLO, PART, PING, PONG, TOTAL, Message
from .waves import Wave

Epoch: TypeAlias = tuple[int, int]  # a count, and the life of the node that began it
FIRST: Epoch = 0, 0  # its tree is known beforehand


@dataclass(slots=True)
class Neighbour:
    send: Callable[[Message], None] | None = None  # while a link is up
    greeted: bool = False  # on this link
    life: int | None = None
    epoch: Epoch = FIRST  # as it last said
    given_up: bool = False
    next: tuple[int, int] = (0, 0)  # the wave and piece that it is to be sent


class Tree:
    """It has no clock: its owner says when a neighbour is given up.

    After each call the owner looks at `take` and then at `epoch`. A new epoch has dropped the owner's term.
    """

    def __init__(self, life: int, neighbours: Iterable[Hashable] = (), window: float = inf) -> None:
        """No other node has the same `life`, and nor has this one after it has lost its state."""
        self.life, self.window = life, window
        self.neighbours = {key: Neighbour() for key in neighbours}
        self.epoch = FIRST
        self.parent: Hashable = None
        self.branches: dict[Hashable, bool] = {}  # tree neighbours; true at one end of each edge
        self.awaited: set[Hashable] = set()  # have not yet said whether they are its children
        self.wave = Wave(0)
        self._last: Wave | None = None  # which a neighbour may still lack
        self._ended: Term | None = None

    def plant(self, branches: dict[Hashable, bool]) -> None:
        """Take the first tree."""
        if self.epoch == FIRST:
            self.branches = branches

    @property
    def waiting(self) -> bool:
        """Whether this node has given its term for a wave that has not ended."""
        return self.wave.term is not None

    def contribute(self, term: Term) -> None:
        self.wave.begin(term)
        self._advance()

    def take(self) -> Term | None:
        """The term whose wave has ended, with its total, once."""
        ended, self._ended = self._ended, None
        return ended

    def renew(self) -> None:
        """Begin an epoch, with this node at the root."""
        self._enter((self.epoch[0] + 1, self.life), None)

    def link_up(self, key: Hashable, send: Callable[[Message], None]) -> None:
        neighbour = self.neighbours.setdefault(key, Neighbour(given_up=True))
        neighbour.send, neighbour.greeted = send, False
        detail = (*self.epoch, int(key == self.parent), self.life, self.wave.heard[key], 0.0)
        send((HELLO, self.wave.number, detail, None))

    def link_down(self, key: Hashable) -> None:
        neighbour = self.neighbours[key]
        neighbour.send, neighbour.greeted = None, False

    def give_up(self, key: Hashable) -> None:
        """Its link must be down."""
        self.neighbours[key].given_up = True
        if key in self.branches:
            self.renew()
        elif key in self.awaited:
            self.awaited.remove(key)
            self._advance()

    def release(self) -> None:
        """Forget the wave that has ended, where no link is ever taken up again."""
        self._last = None

    def needs(self, key: Hashable) -> bool:
        return key in self.branches or key in self.awaited

    def ping(self, key: Hashable, kind: int = PING) -> None:
        if send := self.neighbours[key].send:
            send((kind, 0, (0.0,), None))

    def receive(self, key: Hashable, message: Message) -> None:
        kind, number, detail, payload = message
        neighbour = self.neighbours[key]
        if neighbour.greeted == (kind == HELLO):
            raise PeerError("a link on the tree must begin with one greeting")
        if kind == HELLO:
            self._greeted(key, neighbour, number, *detail[:-1])
        elif kind == EPOCH:
            self._announced(key, neighbour, (detail[0], detail[1]), detail[2])
        elif kind == PING:
            self.ping(key, PONG)
        elif kind >= PART and neighbour.epoch == self.epoch:
            if key not in self.branches or number != self.wave.number:
                raise PeerError(f"a piece of wave {number} came during wave {self.wave.number}")
            self.wave.hear(key, kind, detail[0], detail[1], payload)
            self._advance()

    def place(self, key: Hashable, kind: int, number: int, piece: int) -> memoryview | None:
        """Where the body of the message that is arriving belongs, if that is known."""
        wave, current = self.wave, self.neighbours[key].epoch == self.epoch
        if kind == TOTAL and current and number == wave.number and wave.awaits_total(key, piece):
            return wave.term.place(piece) if wave.term else None
        return None

    def _greeted(self, key: Hashable, neighbour: Neighbour, number: int, *detail: int) -> None:
        count, starter, is_child, life, heard = detail
        reborn = neighbour.life not in (None, life)
        neighbour.greeted, neighbour.given_up, neighbour.life = True, False, life
        if reborn and key in self.branches and (count, starter) <= self.epoch:
            neighbour.epoch = count, starter
            self.renew()
            return
        if (count, starter) == self.epoch:
            neighbour.next = number, heard
        self._announced(key, neighbour, (count, starter), is_child)
        if key in self.branches:
            self._flush(key)

    def _announced(self, key: Hashable, neighbour: Neighbour, epoch: Epoch, is_child: int) -> None:
        neighbour.epoch = epoch
        if epoch > self.epoch:
            self._enter(epoch, key)
        elif key not in self.awaited:
            if epoch < self.epoch or (is_child and key not in self.branches):
                self.renew()  # this tree was made without it
        elif epoch == self.epoch:
            self.awaited.remove(key)
            if is_child:
                self.branches[key] = True
            self._advance()

    def _enter(self, epoch: Epoch, parent: Hashable) -> None:
        self.epoch, self.parent = epoch, parent
        self.branches = {} if parent is None else {parent: False}
        self.awaited = {k for k, n in self.neighbours.items() if not n.given_up and k != parent}
        self.wave, self._last = Wave(0), None
        for key, neighbour in self.neighbours.items():
            neighbour.next = 0, 0
            if neighbour.send:
                neighbour.send((EPOCH, 0, (*epoch, int(key == parent), 0.0), None))

    def _advance(self) -> None:
        if self.awaited:
            return
        wave = self.wave
        for key in dict.fromkeys(wave.advance(self.branches, self.window)):
            self._flush(key)
        if wave.complete:
            self._ended, self._last, self.wave = wave.term, wave, Wave(wave.number + 1)
        elif wave.totals:
            self._last = None  # all have begun this wave

    def _flush(self, key: Hashable) -> None:
        neighbour = self.neighbours[key]
        for wave in (self._last, self.wave):
            if wave is None or wave.term is None:
                continue
            while neighbour.greeted and neighbour.send and neighbour.next[0] == wave.number:
                if (piece := neighbour.next[1]) >= wave.term.pieces:
                    neighbour.next = wave.number + 1, 0
                elif due := wave.due(key, piece):
                    neighbour.next = wave.number, piece + 1
                    neighbour.send((due[0], wave.number, (piece, wave.term.size, 0.0), due[1]))
                else:
                    break
