"""Who is in the group, who is missing, and whether the rest may go on without them. No I/O."""

import logging

from msgspec.structs import replace

from ..inputs.errors import listing
from ..protocol.peers import CLOSED, LEFT, MAX_PEERS, SILENT, UNKNOWN, Card, Outcome, Roll, newest

log = logging.getLogger("lossnet.peer")

REDIAL = 0.3  # seconds in which a peer whose link has closed may be back, if it lives
STAGGER = 0.03, 0.1  # seconds between calls to the missing, and between callers


class Roster:
    def __init__(self, card: Card, peers: int, quorum: int | None, patience: float) -> None:
        self.card, self.peers, self.quorum, self.patience = card, peers, quorum, patience
        self.present: dict[str, Card] = {card.name: card}
        self.absent: dict[str, Card] = {}
        self.since: dict[str, float] = {}  # when each went missing
        self.begun = False  # some peer that is here has been in a round
        self.seasoned = False  # this one has
        self._fates: dict[int, int] = {}  # that this peer has seen since the last roll call
        self._leavers: list[Card] = []  # that it was told of since then

    def lose(self, life: int, fate: int) -> None:
        self._fates[life] = max(fate, self._fates.get(life, UNKNOWN))

    def hear(self, leavers: list[Card]) -> bool:
        """Whether any of these goodbyes is news."""
        before = self.cards()
        self._leavers += leavers
        return self.cards() != before

    def cards(self) -> dict[str, Card]:
        cards = [*self.absent.values(), *self.present.values(), *self._leavers]
        return newest(replace(c, fate=max(c.fate, self._fates.get(c.life, UNKNOWN))) for c in cards)

    def known(self) -> dict[str, Card]:
        """The peers of which there is news, for a roll call."""
        return {name: c for name, c in self.cards().items() if c.fate or name in self.absent}

    def take(self, now: float, roll: Roll) -> None:
        before, me = self.present, self.card.name
        seated = {seat.card.name: seat.card for seat in roll.seats}
        self.present = {name: card for name, card in seated.items() if card.fate != LEFT}
        lives = {card.life for card in self.present.values()}
        veterans = {seat.card.life for seat in roll.seats if seat.seasoned}
        self.begun = bool(lives & (veterans | {entry.life for entry in roll.latest.entries}))
        cards = newest([*before.values(), *roll.absent.values()]) | seated
        gone = (card for name, card in cards.items() if name not in self.present)
        self.absent = {c.name: c for c in sorted(gone, key=lambda c: c.born)[-MAX_PEERS:]}
        # One that went before this peer came gets no time of its own.
        long_ago = {name: now if name in before else now - self.patience for name in self.absent}
        self.since = {name: self.since.get(name, long_ago[name]) for name in self.absent}
        self._fates, self._leavers = {}, []
        if came := [n for n, c in self.present.items() if before.get(n, self.card).life != c.life]:
            log.info("%s: linked with %s", me, listing(came))
        fates = {n: self.absent[n].fate for n in sorted(before.keys() & self.absent.keys() - {me})}
        for name, fate in fates.items():
            why = {CLOSED: "its link closed", SILENT: "it fell silent"}.get(fate, "no way to it")
            if fate == LEFT:
                log.info("%s: %s has left", me, name)
            else:  # one that was behind a peer that left may well be leaving too
                quiet = fate == UNKNOWN and LEFT in fates.values()
                (log.info if quiet else log.warning)("%s: lost %s: %s", me, name, why)

    def needed(self, latest: Outcome) -> int:
        """A majority of those that have not said goodbye, so two sides of a split cannot both go on."""
        if not self.begun:
            return self.peers
        if self.quorum is not None:
            return self.quorum
        left = {name for name, card in self.absent.items() if card.fate == LEFT}
        last = {entry.name for entry in latest.entries}
        return max(self.peers - len(left), len(last - left)) // 2 + 1

    def settled_at(self) -> float:
        """A peer that only lost its way to the rest gets the time to find another."""
        waits = {UNKNOWN: self.patience, CLOSED: REDIAL}
        ends = (self.since[n] + waits[c.fate] for n, c in self.absent.items() if c.fate in waits)
        return max(ends, default=float("-inf"))

    def may_go_on(self, now: float, latest: Outcome) -> bool:
        return len(self.present) >= self.needed(latest) and now >= self.settled_at()

    def to_dial(self, now: float) -> list[tuple[str, int]]:
        """In one order for all, so that the parts of a broken tree meet at the same peer."""
        rank = sorted(self.present).index(self.card.name) if self.card.name in self.present else 0
        lost = [c for _, c in sorted(self.absent.items()) if c.address and c.fate != LEFT]
        return [
            card.address
            for k, card in enumerate(lost)
            if card.address and now >= self.since[card.name] + STAGGER[0] * k + STAGGER[1] * rank
        ]

    def lacking(self, latest: Outcome) -> str:
        """Why the peers that are here cannot go on alone."""
        if len(self.present) >= self.needed(latest):
            return f"{listing(n for n, c in self.absent.items() if c.fate != LEFT)} may yet find a way here"
        text = f"{len(self.present)} of the {self.needed(latest)} peers needed are here"
        lost = [name for name, card in self.absent.items() if card.fate != LEFT or self.quorum]
        return f"{text} ({listing(self.present)})" + f"; missing: {listing(lost)}" * bool(lost)
