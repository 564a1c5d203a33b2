"""One peer's part in the group's rounds. It has no clock and no socket: its owner passes `now`, in seconds.

Every epoch of the tree begins with a roll call. A round is then a ballot, which gathers the peers' calls and
sums a few numbers. A long sum takes two more waves: its own, and a receipt. Nobody returns before that,
so after a failure either all still have their terms, or all have the total.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

from msgspec.structs import replace

from ..inputs.errors import InputError, listing
from ..protocol.framing import PeerError
from ..protocol.peers import (
    LEFT,
    MAX_PEERS,
    Ballot,
    Bye,
    Entry,
    Noted,
    Outcome,
    Roll,
    Seat,
    Waits,
    WaveId,
)
from ..protocol.terms import Tally, Term
from ..protocol.tree import FIRST, Tree
from .calls import Call, disagreement
from .farewell import Farewell
from .roster import Roster, log

WINDOW = 8  # pieces under way, on links that take no time
ROLL, IDLE, BALLOT, LONG, RECEIPT = "roll", "idle", "ballot", "long", "receipt"


class Group:
    def __init__(self, roster: Roster) -> None:
        self.roster, self.name, self.life = roster, roster.card.name, roster.card.life
        self.tree = Tree(self.life, window=WINDOW)
        self.sends: dict[Hashable, Callable[[Any], None]] = {}
        self.epoch, self.stage = FIRST, ROLL
        self.latest = Outcome()
        self.call: Call | None = None
        self.refusal: InputError | None = None  # the group has no place for this peer
        self.trouble = ""  # with another peer
        self._serial = 0
        self._voted: WaveId = 0, 0, 0
        self._open: Outcome | None = None  # the round whose long sum is under way, or held
        self._holds = False
        self._seats: list[Seat] = []
        self._twins: set[int] = set()
        self._waits: tuple[WaveId, set[int]] | None = None
        self.tree.renew()

    # Links, by the life at the other end.

    def link_up(self, now: float, life: int, send: Callable[[Any], None]) -> None:
        self.sends[life] = send
        self.tree.link_up(life, send)

    def link_down(self, now: float, life: int, fate: int) -> None:
        """A link is never taken up again where it broke off, so nobody waits for it."""
        if self.sends.pop(life, None) is not None:
            self.roster.lose(life, fate)
            self.tree.link_down(life)
            self.tree.give_up(life)
            del self.tree.neighbours[life]
            self.advance(now)

    def receive(self, now: float, life: int, message: Any) -> None:
        if isinstance(message, Bye):
            self._learn(message.latest)
            self.sends[life](Noted([card.life for card in message.leavers]))
            if self.roster.hear(message.leavers):
                self.tree.renew()
            self.link_down(now, life, LEFT)
        elif isinstance(message, Noted):
            raise PeerError("an answer to a goodbye that was never said")
        elif isinstance(message, Waits):
            if message.wave == self._wave:
                self.ask(message.lives)
        else:
            self.tree.receive(life, message)
        self.advance(now)

    # Calls.

    def begin(self, now: float, call: Call) -> None:
        self._serial += 1
        self.call, call.serial = call, self._serial
        self.advance(now)

    def withdraw(self, now: float) -> None:
        """Its term may be on its way, and must not be counted."""
        self.call, self._open, self._holds = None, None, False
        if self.stage not in (ROLL, IDLE):
            self.tree.renew()
            self.advance(now)

    def leave(self, now: float) -> None:
        """It says so in a roll call, which reaches peers beyond neighbours that are leaving too."""
        self.roster.card = replace(self.roster.card, fate=LEFT)
        self.tree.renew()
        self.advance(now)

    def farewell(self) -> Farewell:
        return Farewell(self.roster.card, self.roster.cards().values())

    @property
    def has_left(self) -> bool:
        return self.refusal is not None or self.name not in self.roster.present

    def _end(self, outcome: Outcome | None, error: Exception | None = None) -> None:
        call, self.call, self._open, self._holds = self.call, None, None, False
        self.latest = self.latest.later(outcome or self.latest)
        if outcome is not None:
            self.roster.seasoned = self.roster.begun = True
        if call is not None:
            call.outcome, call.error = outcome, error
            call.on_end()

    def _learn(self, outcome: Outcome) -> None:
        """Of a round that has ended elsewhere, perhaps with this peer's call in it."""
        self.latest, call, held = self.latest.later(outcome), self.call, self._open
        mine = call and any((e.life, e.serial) == (self.life, call.serial) for e in outcome.entries)
        if mine and (not outcome.long or (self._holds and held and held.wave == outcome.wave)):
            self._end(outcome)
            if self.stage not in (ROLL, IDLE):
                self.tree.renew()

    # Waves.

    @property
    def _wave(self) -> WaveId:
        return (*self.tree.epoch, self.tree.wave.number)

    def advance(self, now: float) -> None:
        """Do all that can be done. Call it also at the roster's `settled_at`."""
        while self.refusal is None and self._step(now):
            pass

    def _step(self, now: float) -> bool:
        tree = self.tree
        if (ended := tree.take()) is not None:
            self._conclude(now, ended)
        elif tree.epoch != self.epoch:
            self.epoch, roster = tree.epoch, self.roster
            holds = self._open.wave if self._open and self._holds else None
            roll = Roll([Seat(roster.card, holds, roster.seasoned)], roster.known(), self.latest)
            self._give(ROLL, Tally(roll, Roll.merged))
        elif self.stage != IDLE or self.call is None or not self.roster.may_go_on(now, self.latest):
            return False
        elif self._all_hold():
            self._end(self._open)
        else:
            self._vote(self.call)
        return True

    def _give(self, stage: str, term: Term) -> None:
        self.stage = stage
        if self.tree.epoch == self.epoch:
            self.tree.contribute(term)

    def _all_hold(self) -> bool:
        if (held := self._open) is None or not self._holds:
            return False
        lives = {entry.life for entry in held.entries}
        return all(seat.holds == held.wave for seat in self._seats if seat.card.life in lives)

    @property
    def is_regular(self) -> bool:
        return any(entry.life == self.life for entry in self.latest.entries)

    def _vote(self, call: Call) -> None:
        self._open, self._holds, call.term = None, False, None
        kind = call.kind
        entry = Entry(self.name, self.life, call.serial, kind, self.is_regular, call.note)
        ballot = Ballot([entry], {kind: call.what}, call.numbers.astype("<f8").tobytes())
        asked, self._voted = self._waits and self._waits[0] == self._wave, self._wave
        self._give(BALLOT, Tally(ballot, Ballot.merged))
        if asked:
            self.ask()

    def _conclude(self, now: float, ended: Term) -> None:
        stage, self.stage = self.stage, IDLE
        self.tree.release()
        if stage == ROLL and isinstance(ended, Tally):
            self._take_roll(now, ended.total)
        elif stage == BALLOT and isinstance(ended, Tally):
            self._take_ballot(ended.total)
        elif stage == LONG:
            self._holds = True
            self._give(RECEIPT, Tally(0, max))
        else:
            self._end(self._open)

    def _take_ballot(self, ballot: Ballot) -> None:
        if (call := self.call) is None or not any(e.life == self.life for e in ballot.entries):
            raise PeerError("a ballot came back without this peer's call")
        if len({entry.kind for entry in ballot.entries}) > 1:
            text, failed = disagreement(ballot)
            if self.life in failed:
                missed = self.roster.seasoned and not self.is_regular
                why = f"; {self.name} has missed rounds, so it is at another place in its program"
                self._end(None, InputError(text + why * missed))
            else:
                self._complain(text)
            return
        call.term = call.long(ballot.entries)
        number, long = self.latest.number + 1, call.term is not None
        outcome = Outcome(number, self._voted, ballot.entries, ballot.numbers, long)
        if call.term is None:
            self._end(outcome)
        else:
            self._open = outcome
            self._give(LONG, call.term)

    def _complain(self, text: str) -> None:
        if text != self.trouble:
            log.warning("%s: %s", self.name, text)
        self.trouble = text

    def _take_roll(self, now: float, roll: Roll) -> None:
        self._learn(roll.latest)
        if (unwanted := self._unwanted(roll)) is None:
            self._seats = roll.seats
            self.roster.take(now, roll)
            return
        self.stage = ROLL  # until the next
        lives, why = unwanted
        if not lives <= self._twins:  # one may have answered, died and come back within the wave
            self._twins = lives
            if self.tree.epoch == self.epoch:
                self.tree.renew()
        elif self.life in lives:
            self.refusal = InputError(why)
            self._end(None, self.refusal)
        else:
            self._complain(why)

    def _unwanted(self, roll: Roll) -> tuple[set[int], str] | None:
        """Peers with a name that is taken, or past the limit. Those that were there first stay."""
        regular = {entry.life for entry in roll.latest.entries}
        cards = sorted((s.card for s in roll.seats), key=lambda c: (c.life not in regular, c.born))
        first = {card.name: card.life for card in reversed(cards)}
        if twice := [name for name, n in Counter(card.name for card in cards).items() if n > 1]:
            lives = {card.life for card in cards if card.life != first[card.name]}
            return lives, f"two peers have the name {listing(twice)}; each needs its own"
        if len(cards) > MAX_PEERS:
            return {c.life for c in cards[MAX_PEERS:]}, f"a group has at most {MAX_PEERS} peers"
        return None

    # Whom it waits for.

    def ask(self, lives: list[int] | None = None) -> None:
        """Tell the tree who is known to have called. Those that hear it answer in the same way."""
        known = self._waits[1] if self._waits and self._waits[0] == self._wave else set()
        more = known | set(lives or ()) | ({self.life} if self.stage == BALLOT else set())
        self._waits = self._wave, more
        for life in self.tree.branches if more != known else ():
            self.sends[life](Waits(self._wave, sorted(more)))

    def waiting_for(self, now: float) -> str:
        roster = self.roster
        if self.stage == ROLL:
            heard = self.tree.wave.heard
            late = {
                life for life in self.tree.neighbours if self.tree.needs(life) and not heard[life]
            }
            names = [name for name, card in roster.present.items() if card.life in late]
            return "the roll call" + f", from {listing(names)} or beyond" * bool(names)
        if self.stage == IDLE:
            return f"more peers: {roster.lacking(self.latest)}"
        called = self._waits[1] if self._waits and self._waits[0] == self._wave else {self.life}
        late_names = [name for name, card in roster.present.items() if card.life not in called]
        if self.stage == BALLOT and late_names:
            return f"the call of {listing(late_names, 20)}"
        return f"the sum of {listing(roster.present, 20)}"
