"""The coordinator's end of one worker's control link."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Any

from ...node.net.channel import Channel
from ...protocol.control import Note


class RunFailed(Exception):
    """The run cannot go on. The message says why, and names who."""


class WorkerLost(RunFailed):
    pass


class ControlLink:
    def __init__(self, channel: Channel, on_note: Callable[["ControlLink", Note], None]) -> None:
        self.channel = channel
        self.hello: Note = {}
        self.slot: int | None = None
        self.lost: str | None = None
        self.offset = 0.0  # its clock less ours, in seconds
        self.round_trip = 0.0  # of the ping that gave the offset; half of it is the uncertainty
        self._on_note = on_note
        self._pings: deque[tuple[float, float]] = deque(maxlen=16)
        self._waiting: dict[int, asyncio.Future[Note]] = {}
        self._asked = 0
        channel.serve_notes(self._take, self._closed)

    def __str__(self) -> str:
        name = "a worker" if self.slot is None else f"worker {self.slot}"
        host, bind, pid = map(self.hello.get, ("host", "bind", "pid"))
        return f"{name} ({host} at {bind}, pid {pid})"

    def _take(self, note: Note) -> None:
        if note["kind"] != "reply":
            self._on_note(self, note)
        elif (future := self._waiting.get(note["id"])) is not None and not future.done():
            future.set_result(note)

    def _closed(self, why: str) -> None:
        self.lost = why
        for future in self._waiting.values():
            if not future.done():
                future.set_result({})
        self._on_note(self, {"kind": "lost"})

    @property
    def owes(self) -> bool:
        """Whether a question to it is still open."""
        return bool(self._waiting)

    def tell(self, kind: str, **fields: Any) -> None:
        self.channel.send_note({"kind": kind, **fields})

    async def ask(self, kind: str, **fields: Any) -> Note:
        if self.lost is None:
            self._asked = number = self._asked + 1
            future: asyncio.Future[Note] = asyncio.get_running_loop().create_future()
            self._waiting[number] = future
            self.tell(kind, id=number, **fields)
            try:
                if answer := await future:
                    return answer
            finally:
                del self._waiting[number]
        raise WorkerLost(f"lost {self}: {self.lost}")

    async def compare_clocks(self, pings: int) -> None:
        """The quickest recent ping bounds the offset best, and the window follows any drift."""
        for _ in range(pings):
            sent = monotonic()
            theirs = (await self.ask("ping"))["time"]
            back = monotonic()
            self._pings.append((back - sent, theirs - (sent + back) / 2))
        self.round_trip, self.offset = min(self._pings)
