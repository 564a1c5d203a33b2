"""What peers say to each other beside the tree's own messages, and the records that their waves merge.

A merge gives the same record in either order, so all peers of a wave end on the same one.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import msgspec
import numpy as np

from . import tree_messages
from .framing import Body, PeerError, head, unpack

NOTE = 20  # the kind of frame
MAX_BODY = 1 << 28
MAX_PEERS = 256

WaveId: TypeAlias = tuple[int, int, int]  # the epoch's count and starter, and the wave


class Record(msgspec.Struct, frozen=True, array_like=True):
    pass


class Card(Record, frozen=True):
    name: str
    life: int  # drawn anew by each process
    born: float  # by its own clock
    address: tuple[str, int] | None = None
    fate: int = 0


UNKNOWN, CLOSED, SILENT, LEFT = range(4)  # the fates of a peer that is absent


class Entry(Record, frozen=True):
    """One peer's part in a round."""

    name: str
    life: int
    serial: int  # of its call
    kind: str  # a digest of what it calls
    regular: bool  # it was in the round before
    note: bytes


def _by_name(entries: list[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: (entry.name, entry.life))


class Ballot(Record, frozen=True):
    entries: list[Entry]
    kinds: dict[str, list[str]]  # each in words
    numbers: bytes | None  # a short sum in float64; None if the lengths differ

    def merged(self, other: "Ballot") -> "Ballot":
        numbers, ours, theirs = None, self.numbers, other.numbers
        if (
            ours is not None
            and theirs is not None
            and len(ours) == len(theirs)
            and not len(ours) % 8
        ):
            with np.errstate(all="ignore"):
                numbers = (np.frombuffer(ours, "<f8") + np.frombuffer(theirs, "<f8")).tobytes()
        kinds = dict(sorted((self.kinds | other.kinds).items()))
        return Ballot(_by_name(self.entries + other.entries), kinds, numbers)


class Outcome(Record, frozen=True):
    """A round that has ended somewhere. A peer that a failure cut off just before can end it from this."""

    number: int = 0
    wave: WaveId = (0, 0, 0)
    entries: list[Entry] = []
    numbers: bytes | None = None
    long: bool = False  # it had a sum of its own, which is not kept

    def later(self, other: "Outcome") -> "Outcome":
        return max(self, other, key=lambda outcome: (outcome.number, outcome.wave))


class Seat(Record, frozen=True):
    card: Card
    holds: WaveId | None  # it has that round's long sum, and does not know if the others have
    seasoned: bool  # it has been in a round


def newest(cards: Iterable[Card]) -> dict[str, Card]:
    """The latest news of each name."""
    order = sorted(cards, key=lambda c: (c.name, c.born, c.life, c.fate, c.address or ()))
    return {card.name: card for card in order}


class Roll(Record, frozen=True):
    seats: list[Seat]
    absent: dict[str, Card]
    latest: Outcome

    def merged(self, other: "Roll") -> "Roll":
        return Roll(
            sorted(self.seats + other.seats, key=lambda seat: (seat.card.name, seat.card.life)),
            newest([*self.absent.values(), *other.absent.values()]),
            self.latest.later(other.latest),
        )


class Intro(Record, frozen=True, tag=0):
    """The first message each way. Its fields stay the same in all versions, so a mismatch can be named."""

    name: str
    life: int
    version: str
    your_host: str  # as this end sees it


class Waits(Record, frozen=True, tag=1):
    """These peers have made their call for that wave."""

    wave: WaveId
    lives: list[int]


class Bye(Record, frozen=True, tag=2):
    latest: Outcome
    leavers: list[Card]  # the sender, and all others that it knows to have left


class Noted(Record, frozen=True, tag=4):
    """The answer to a goodbye, from a peer that stays and will pass it on."""

    lives: list[int]


class Gossip(Record, frozen=True, tag=3):
    """A frame of an agent's, in the fit that the wave began."""

    wave: WaveId
    session: int
    frame: bytes


Note: TypeAlias = Intro | Waits | Bye | Noted | Gossip
_read_note = msgspec.msgpack.Decoder(Note).decode


def encode(message: Note | tree_messages.Message) -> bytes | tuple[Body, ...]:
    if isinstance(message, tuple):
        return tree_messages.encode(message)
    body = msgspec.msgpack.encode(message)
    return head(NOTE, len(body)) + body


def is_note(header: bytes) -> bool:
    return bool(len(header) == 1 and unpack(header) == NOTE)


def decode(header: bytes, body: Body) -> Any:
    if not is_note(header):
        return tree_messages.decode(header, body)
    try:
        return _read_note(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise PeerError(f"malformed message from a peer: {error!s:.200}") from None
