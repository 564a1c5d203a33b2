"""Whose state a repaired tree goes on from. The first wave of an epoch is a roll call that settles it."""

from typing import NamedTuple

from ...protocol.tree import FIRST, Epoch


class Standing(NamedTuple):
    """How far a node's common state has come. Nodes of equal standing hold the same state."""

    with_majority: int = 0  # waves; a lone node's many quick ones must not outrank the rest's
    terms: int = 0  # summed in all its waves
    waves: int = 0
    epoch: Epoch = FIRST  # in which the state last changed

    def after_wave(self, members: int, nodes: int, epoch: Epoch) -> "Standing":
        majority = self.with_majority + (2 * members > nodes)
        return Standing(majority, self.terms + members, self.waves + 1, epoch)


class Roll(NamedTuple):
    members: bytes  # a bit for each node
    standing: Standing  # the leader's
    leader: int
    shapes: tuple[tuple[int, ...], ...]  # of the leader's state
    agreed: bool = True  # all have that standing
    twice: bool = False  # a node is in the tree both as it was and as it came back

    @classmethod
    def of(cls, node: int, standing: Standing, shapes: tuple[tuple[int, ...], ...]) -> "Roll":
        return cls(as_bytes(1 << node), standing, node, shapes)

    def merged(self, other: "Roll") -> "Roll":
        mine, theirs = int.from_bytes(self.members), int.from_bytes(other.members)
        return max(
            self, other, key=lambda roll: (roll.standing, -roll.leader, roll.shapes)
        )._replace(
            members=as_bytes(mine | theirs),
            agreed=self.agreed and other.agreed and self.standing == other.standing,
            twice=self.twice or other.twice or bool(mine & theirs),
        )


def as_bytes(bits: int) -> bytes:
    return bits.to_bytes(-(-bits.bit_length() // 8))
