"""ADMM in rounds: the same step and the same update as `admm`, on all edges at once.

Shi, Ling, Yuan, Wu and Yin, "On the linear convergence of the ADMM in decentralized consensus
optimization".
"""

from collections.abc import Sequence

from ..protocol.faults import OUTAGE
from ..protocol.ledger import Entry
from ..protocol.messages import Payload
from .admm import ADMM
from .base import ROUNDS


class SyncADMM(ADMM):
    name = "sync-admm"
    citation = "after Shi et al."
    schedule = ROUNDS
    survives = frozenset({OUTAGE})

    def start(self) -> None:
        super().start()
        for edge in self.node.neighbours:
            edge.entry = Entry(self.node.zero)

    def message(self) -> Payload:
        return self.solve(self.task(self.node.neighbours[0]))

    def update(self, sent: Payload, received: Sequence[Payload]) -> None:
        for edge, heard in zip(self.node.neighbours, received, strict=True):
            edge.entry.record(self.apply(edge, sent, heard, (), 1.0))
