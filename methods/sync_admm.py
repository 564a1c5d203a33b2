"""ADMM in rounds: the same step and the same update as `admm`, on all edges at once.

Shi, Ling, Yuan, Wu and Yin, "On the linear convergence of the ADMM in decentralized consensus
optimization".
"""

from collections.abc import Sequence

from ..protocol.ledger import Entry
from ..protocol.messages import Payload
from .admm import ADMMProfile, ADMMUpdate
from .base import RoundMethod


class SyncADMM(ADMMUpdate, RoundMethod):
    def start(self) -> None:
        super().start()
        for edge in self.node.neighbours:
            edge.entry = Entry(self.node.zero)

    def message(self) -> Payload:
        return self.solve(self.task(self.node.neighbours[0]))

    def update(self, sent: Payload, received: Sequence[Payload]) -> None:
        for edge, heard in zip(self.node.neighbours, received, strict=True):
            edge.entry.record(self.apply(edge, sent, heard, (), 1.0))


class SyncADMMProfile(ADMMProfile):
    node_class = SyncADMM
    name = "sync-admm"
    citation = "after Shi et al."
