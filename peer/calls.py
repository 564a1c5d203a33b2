"""A call that all peers make together, and what is said when they make unlike ones."""

import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from ..inputs.errors import listing
from ..optim.vectors import Array
from ..protocol.peers import Ballot, Entry, Outcome
from ..protocol.terms import Term

SHORT = 4096  # numbers, up to which a sum travels with the ballot and so takes one wave, not three


@dataclass(eq=False)
class Call:
    what: list[str]  # all peers must say the same
    note: bytes = b""  # which all get from all
    numbers: Array = field(default_factory=lambda: np.empty(0))  # to sum
    # Given all notes, this peer's term of a long sum; or None, and then at all peers.
    long: Callable[[list[Entry]], Term | None] = lambda entries: None
    on_end: Callable[[], None] = lambda: None
    serial: int = 0
    outcome: Outcome | None = None
    term: Term | None = None  # with the long sum's total
    error: Exception | None = None

    @property
    def kind(self) -> str:
        return hashlib.sha256("\0".join(self.what).encode(errors="replace")).hexdigest()[:16]

    @property
    def total(self) -> Array | None:
        """Of `numbers`, unless their lengths differed."""
        numbers = self.outcome.numbers if self.outcome else None
        return None if numbers is None else np.frombuffer(numbers, "<f8")


def disagreement(ballot: Ballot) -> tuple[str, set[int]]:
    """The difference in words, and whose calls fail. A newcomer's mistake does not stop a group."""
    regular = {entry.kind for entry in ballot.entries if entry.regular}
    usual = Counter(regular or (entry.kind for entry in ballot.entries)).most_common()
    first = min(kind for kind, count in usual if count == usual[0][1])
    second = min(entry.kind for entry in ballot.entries if entry.kind != first)
    ours, theirs = (ballot.kinds.get(kind, []) for kind in (first, second))
    pairs = zip_longest(ours, theirs, fillvalue="nothing more")
    one, other = next((pair for pair in pairs if pair[0] != pair[1]), ("one thing", "another"))
    if ours[:1] == theirs[:1] and set(ours) != set(theirs):
        own = [[item for item in a if item not in b] for a, b in ((ours, theirs), (theirs, ours))]
        one, other = (listing(items, 3) or "nothing like it" for items in own)
    names = [listing(e.name for e in ballot.entries if e.kind == kind) for kind in (first, second)]
    text = f"the peers' calls differ: {one} at {names[0]}, but {other} at {names[1]}"
    return text, {e.life for e in ballot.entries if len(regular) != 1 or e.kind != first}
