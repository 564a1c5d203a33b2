"""A peer's sockets: it answers and dials, learns who is at the other end, and notices silence."""

import asyncio
import ipaddress
import socket
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from math import inf
from random import Random
from time import monotonic
from typing import Any

from msgspec.structs import replace

from ..inputs.errors import InputError
from ..node.net.channel import GREETING_SECONDS, UNANSWERED, Channel, Keys, Listener, dial, explain
from ..node.net.links import LAST_RETRY
from ..protocol import peers, tree_messages
from ..protocol.framing import Body, PeerError
from ..protocol.peers import CLOSED, LEFT, SILENT, Bye, Gossip, Intro, Noted
from .farewell import Farewell
from .group import ROLL, Group
from .roster import log

Address = tuple[str, int]
TICK = 0.02  # seconds
FAREWELL = 2.0  # seconds for each of the two steps of a goodbye
MOST_WINDOW = 64  # pieces under way, where a round trip takes time
CLAIM = (-1,)  # no worker makes it


def shown(address: Address) -> str:
    return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"


def is_wildcard(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_unspecified
    except ValueError:
        return False


async def _until(done: Callable[[], bool]) -> None:
    deadline = monotonic() + FAREWELL
    while not done() and monotonic() < deadline:
        await asyncio.sleep(0.002)


class Link:
    def __init__(self, channel: Channel, dialled: Address | None) -> None:
        self.channel, self.dialled = channel, dialled
        self.host: str = (channel.transport.get_extra_info("peername") or ("",))[0]
        self.life: int | None = None  # at the other end, once it is part of the group
        self.fate = CLOSED
        self.heard_at = self.pinged_at = monotonic()
        self.reads = channel.reads
        self.ended = asyncio.Event()

    def send(self, message: Any) -> None:
        transport = self.channel.transport
        if not (self.fate == LEFT or self.channel.closed or transport.is_closing()):
            frame = peers.encode(message)
            transport.write(frame) if isinstance(frame, bytes) else transport.writelines(frame)


class Switchboard:
    """Until `wake`, it takes no part in the group, so a peer that is not yet ready holds nobody up."""

    def __init__(self, group: Group, keys: Keys, listen: Address | None, neighbours: list[Address]):
        self.group, self.keys, self.neighbours = group, keys, neighbours
        self.links: dict[int, Link] = {}
        self.troubles: dict[str, str] = {}  # by where
        self.on_gossip: Callable[[int, Gossip], None] = lambda life, message: None
        self.on_lost: Callable[[int], None] = lambda life: None
        self.awake = self.ever_linked = False
        self._farewell: Farewell | None = None  # once it has no more part in the group
        self._all: set[Link] = set()
        self._lives: dict[Address, int] = {}  # that last answered there
        self._refusals: dict[Address, int] = {}  # in a row, that trying again will not mend
        self._dialling: dict[Address, asyncio.Task[None]] = {}
        self._version, self._ticked_at, self._rng = version("lossnet"), inf, Random()
        self._ticker: asyncio.TimerHandle | None = None
        self.listener = listen and Listener(
            *listen, keys, partial(self._opened, None), self._refused
        )

    @property
    def tasks(self) -> "set[asyncio.Task[None]]":
        return set(self._dialling.values())

    def wake(self) -> None:
        if not self.awake:
            self.awake, self._ticked_at = True, monotonic()
            self._tick()

    def _trouble(self, where: str, why: str, loud: bool) -> None:
        if self.troubles.get(where) != why:
            (log.warning if loud else log.debug)("%s: %s: %s", self.group.name, where, why)
        self.troubles[where] = why
        if len(self.troubles) > 2 * peers.MAX_PEERS:
            del self.troubles[next(iter(self.troubles))]

    def _refused(self, line: str) -> None:
        who, _, why = line.removeprefix("refused ").partition(": ")
        if any(word in why for word in ("secret", "version", "TLS")):
            self._trouble(f"a caller from {who.rpartition(':')[0]}", why, loud=True)

    @property
    def hopeless(self) -> InputError | None:
        """If no neighbour has ever had this peer, and each has refused it again and again."""
        counts = [self._refusals.get(address, 0) for address in self.neighbours]
        if self.ever_linked or min(counts, default=0) < 8:
            return None
        return InputError(
            "; ".join(f"{shown(a)}: {self.troubles[shown(a)]}" for a in self.neighbours)
        )

    # Dialling.

    def _wanted(self) -> set[Address]:
        if self._farewell:
            return set() if self.links else set(self._farewell.to_dial())
        addresses = (
            {*self.neighbours, *self.group.roster.to_dial(monotonic())} if self.awake else ()
        )
        taken = {*self.links, self.group.life}
        return {address for address in addresses if self._lives.get(address) not in taken}

    async def _dial(self, address: Address) -> None:
        wait = 0.005
        while address in self._wanted():
            if (why := await self._attempt(address)) and self._farewell:
                self._farewell.unreached.add(address)
            elif why:
                why = "wrong secret: it does not take ours" if why == UNANSWERED else why
                lasting = any(word in why for word in ("secret", "version", "TLS"))
                count = self._refusals[address] = self._refusals.get(address, 0) + lasting
                if lasting or not count:
                    self._trouble(shown(address), why, loud=lasting and count > 1)
            await asyncio.sleep(wait * self._rng.uniform(1, 1.5))
            wait = min(2 * wait, LAST_RETRY)
        del self._dialling[address]

    async def _attempt(self, address: Address) -> str | None:
        """Until the link ends. A name is looked up each time, since its address may change."""
        try:
            found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
        except OSError as error:
            return explain(error)
        whys, opened = [], list[Link]()
        for host in dict.fromkeys(str(each[4][0]) for each in found):
            take = lambda channel: opened.append(self._opened(address, channel))  # noqa: E731
            if (why := await dial(host, address[1], self.keys, CLAIM, take)) is None:
                await opened[0].ended.wait()
                return self.troubles.get(shown(address)) if opened[0].life is None else None
            whys.append(why)
        return UNANSWERED if UNANSWERED in whys else whys[0]

    # A link's life.

    def _opened(self, dialled: Address | None, channel: Channel) -> Any:
        if channel.claim != CLAIM:
            raise PeerError("this is a peer, and the caller is not")
        self._all.add(link := Link(channel, dialled))
        channel.serve(partial(self._take, link), partial(self._closed, link), 256, peers.MAX_BODY)
        if dialled is None:
            self._introduce(link) if self.awake else channel.transport.close()
        return link

    def _introduce(self, link: Link) -> None:
        link.send(Intro(self.group.name, self.group.life, self._version, link.host))

    def _meet(self, link: Link, intro: Intro) -> None:
        """The end that was called speaks first, so a caller that has a link to it need not disturb that."""
        group, old = self.group, self.links.get(intro.life)
        where = shown(link.dialled) if link.dialled else f"a caller from {link.host}"
        if link.dialled:
            self._lives[link.dialled] = intro.life
            if old or intro.life == group.life:
                raise PeerError("there is a link already")
            self._introduce(link)
        if intro.version != self._version:
            why = f"{intro.name} has lossnet version {intro.version}, and this peer {self._version}"
            self._trouble(where, why, loud=True)
            link.channel.transport.close()
            return
        if not self.awake or (old and old.dialled and group.life < intro.life):
            raise PeerError("both ends have dialled, and the other link stays")
        if old:
            old.channel.close("the other end connected again")
        self.troubles.pop(where, None)
        self._refusals.pop(link.dialled or ("", 0), None)
        card = group.roster.card
        if card.address and is_wildcard(card.address[0]) and intro.your_host:
            self.be_at(intro.your_host, card.address[1])
        link.life, self.links[intro.life], self.ever_linked = intro.life, link, True
        if self._farewell:
            self._say_bye(link, self._farewell)
            return
        link.channel.decoder.place = partial(self._place, intro.life)
        if not ipaddress.ip_address(link.host or "::1").is_loopback:
            group.tree.window = MOST_WINDOW
        group.link_up(monotonic(), intro.life, link.send)

    def be_at(self, host: str, port: int) -> None:
        self.group.roster.card = replace(self.group.roster.card, address=(host, port))

    def _place(self, life: int, header: bytes) -> memoryview | None:
        if peers.is_note(header) or life not in self.group.sends:
            return None
        kind, wave, detail, _ = tree_messages.read_header(header)
        return self.group.tree.place(life, kind, wave, detail[0])

    def _take(self, link: Link, header: bytes, body: Body) -> None:
        message = peers.decode(header, body)
        if link.fate == LEFT:
            if self._farewell and isinstance(message, Bye):
                self._farewell.hear(message.leavers)
            elif self._farewell and isinstance(message, Noted):
                self._farewell.note(message.lives)
            if isinstance(message, Bye | Noted):
                link.channel.transport.close()
            return
        if isinstance(message, Intro) != (link.life is None):
            raise PeerError("a link between peers must begin with one introduction")
        if link.life is None:
            self._meet(link, message)
        elif isinstance(message, Gossip):
            self.on_gossip(link.life, message)
        else:
            self.group.receive(monotonic(), link.life, message)
            if isinstance(message, Bye):
                link.fate = LEFT
                link.channel.transport.close()  # after the answer has been sent

    def _closed(self, link: Link, why: str) -> None:
        self._all.discard(link)
        link.ended.set()
        link.channel.decoder.place = None
        if link.life is not None and self.links.get(link.life) is link:
            del self.links[link.life]
            log.debug("%s: the link with %s ended: %s", self.group.name, link.host, why)
            if link.fate != LEFT:
                self.group.link_down(monotonic(), link.life, link.fate)
            self.on_lost(link.life)
            if self.awake and self._ticker:  # those that it led to are dialled without delay
                self._ticker.cancel()
                self._ticker = asyncio.get_running_loop().call_later(0.002, self._tick)

    def _tick(self) -> None:
        now, patience = monotonic(), self.group.roster.patience
        # After a pause of its own, this process has not yet read what came meanwhile.
        paused, self._ticked_at = now - self._ticked_at > patience / 4, now
        for link in list(self._all):
            if paused or link.reads != link.channel.reads:
                link.heard_at, link.reads = now, link.channel.reads
            elif now - link.heard_at > (GREETING_SECONDS if link.life is None else patience):
                link.fate = max(link.fate, SILENT)
                link.channel.close(f"silent for {patience:g} s")
            if link.life in self.group.sends and now - link.pinged_at > patience / 4:
                link.pinged_at = now
                self.group.tree.ping(link.life)
        wanted = self._wanted()
        for address in wanted - self._dialling.keys():
            self._dialling[address] = asyncio.create_task(self._dial(address))
        for address in self._lives.keys() - self._dialling.keys() - wanted - {*self.neighbours}:
            if self._lives[address] not in self.links:
                del self._lives[address]
        if not self._farewell:
            self.group.advance(now)
        if self._ticker:
            self._ticker.cancel()
        roster = self.group.roster
        busy = self._farewell or (roster.absent and now < roster.settled_at() + 1)
        self._ticker = asyncio.get_running_loop().call_later(
            TICK if busy or self.group.stage == ROLL else min(0.1, patience / 10), self._tick
        )

    # The end.

    def _say_bye(self, link: Link, farewell: Farewell) -> None:
        link.send(Bye(self.group.latest, farewell.leavers))
        link.fate = LEFT

    async def say_goodbye(self) -> None:
        """After it, the others no longer count this peer in their majority."""
        if not self.awake:
            return
        self.group.leave(monotonic())
        await _until(lambda: self.group.has_left)
        farewell = self._farewell = self.group.farewell()
        for link in list(self.links.values()):
            self._say_bye(link, farewell)
        self._tick()
        # Closing a link first could make the kernel throw the last words away.
        await _until(lambda: farewell.is_over and not self.links)

    async def sleep(self) -> None:
        """Drop all links."""
        self.awake = False
        if self._ticker is not None:
            self._ticker.cancel()
        for link in list(self._all):
            link.channel.close("this peer has stopped")
        tasks, self._dialling = list(self._dialling.values()), {}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
