"""What a closing peer must hand on before it goes. No I/O.

The others count a majority of those that have not left, so a goodbye that is lost can strand them.
A peer therefore stays until one that is not leaving has noted every goodbye that it knows of.
"""

from collections.abc import Iterable

from ..protocol.peers import LEFT, Card, newest

AT_ONCE = 4  # addresses that it dials


class Farewell:
    def __init__(self, own: Card, others: Iterable[Card]) -> None:
        self._own, self._cards = own, newest([own, *others])
        self._noted: set[int] = set()
        self.unreached: set[tuple[str, int]] = set()

    @property
    def leavers(self) -> list[Card]:
        return [card for card in self._cards.values() if card.fate == LEFT]

    def hear(self, leavers: list[Card]) -> None:
        """From a peer that is leaving too, and so cannot pass anything on."""
        self._cards = newest([*self._cards.values(), *leavers])

    def note(self, lives: list[int]) -> None:
        self._noted.update(lives)

    def _to_tell(self) -> list[Card]:
        if all(card.life in self._noted for card in self.leavers):
            return []
        others = (card for _, card in sorted(self._cards.items()) if card.fate != LEFT)
        # One without an address can only call this peer.
        return [
            c for c in others if (c.address or self._own.address) not in {None, *self.unreached}
        ]

    def to_dial(self) -> list[tuple[str, int]]:
        return [card.address for card in self._to_tell() if card.address][:AT_ONCE]

    @property
    def is_over(self) -> bool:
        return not self._to_tell()
