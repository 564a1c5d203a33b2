"""A share of the nodes, and the worker that hosts it now."""

import asyncio
from dataclasses import dataclass

from ...inputs.errors import listing
from ...optim.vectors import Indices
from ...protocol.orders import Order
from ...protocol.specs import Address
from .control_link import ControlLink, Expected

READY = "ready"
_NOWHERE = Address("", 0, 0)


@dataclass
class Slot:
    number: int
    nodes: Indices
    joined: ControlLink | None = None
    address: Address = _NOWHERE
    ticket: int = 0
    incarnation: int = 0
    stage: str = "starting"

    @property
    def link(self) -> ControlLink:
        assert self.joined is not None
        return self.joined

    def describe(self, names: list[str], most: int = 5) -> str:
        who = self.joined or f"worker {self.number}"
        return f"{who} with node {listing((names[k] for k in self.nodes), most)}"


async def ask_all(slots: list[Slot], order: Order, expected: type[Expected]) -> list[Expected]:
    return await asyncio.gather(*(slot.link.ask(order, expected) for slot in slots))
