"""The workers of a run: get them, hand them their nodes, and replace those that die."""

import asyncio
import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from time import monotonic
from typing import Any

import numpy as np

from ...experiment.data.scaling import Scaling
from ...experiment.errors import InputError, listing
from ...experiment.plan import Plan
from ...experiment.problem import assemble, bare_recipes, brief, file_request, kind_of, node_files
from ...node.net.channel import Channel, Keys, Listener, is_loopback
from ...node.net.links import Address
from ...optim.recipes import Recipe
from ...optim.vectors import Indices
from ...protocol.control import Note
from ...protocol.framing import PeerError
from ..measure.monitor import Monitor
from .control_link import ControlLink, RunFailed
from .launchers.base import Launcher
from .launchers.join import code_references
from .placement import place_by_files, place_together
from .time_unit import Costs

BATCH_BYTES = 8 << 20
LINK_SECONDS = 10.0  # for peers on other hosts to answer


@dataclass
class Slot:
    """A share of the nodes, and the worker that hosts it now."""

    number: int
    nodes: Indices
    remote: ControlLink = field(init=False)
    address: Address = field(init=False)
    ticket: int = 0
    incarnation: int = 0
    stage: str = "starting"


class Workers:
    def __init__(
        self,
        plan: Plan,
        launcher: Launcher,
        monitor: Monitor,
        on_note: Callable[[ControlLink, Note], None],
    ) -> None:
        self.plan, self.launcher, self.monitor, self._on_note = plan, launcher, monitor, on_note
        self.slots = [
            Slot(k, nodes) for k, nodes in enumerate(place_together(plan.network, launcher.count))
        ]
        self.generation = 0
        self.tls = False  # on the peer links
        self._run = secrets.token_bytes(16)
        self._remotes: set[ControlLink] = set()
        self._arrived: list[ControlLink] = []
        self._tickets = 0
        self._recipes: list[Recipe] = []
        self._listener: Listener | None = None

    def _accept(self, channel: Channel) -> None:
        if channel.greeting.claim:
            raise PeerError("this is the coordinator, not a peer")
        self._remotes.add(ControlLink(channel, self._take))

    def _take(self, remote: ControlLink, note: Note) -> None:
        if note["kind"] == "hello":
            remote.hello = note
            self._arrived.append(remote)
            return
        if note["kind"] == "lost":
            self._remotes.discard(remote)
        self._on_note(remote, note)

    async def each(self, kind: str, **fields: Any) -> list[Note]:
        return await asyncio.gather(*(slot.remote.ask(kind, **fields) for slot in self.slots))

    async def assemble(self) -> Costs:
        """Bring every worker up, with its agents built and its links reconciled."""
        plan, launcher = self.plan, self.launcher
        try:
            keys = Keys.make(launcher.secret, launcher.tls)
            self._listener = Listener(*launcher.bind, keys, self._accept, self.monitor.log)
        except OSError as error:
            raise InputError(
                f"cannot listen on {launcher.bind[0]}:{launcher.bind[1]}: {error}"
            ) from None
        self.address = launcher.address(self._listener.port)
        if not launcher.starts_workers:
            host = f"[{self.address[0]}]" if ":" in self.address[0] else self.address[0]
            text = f"waiting for {launcher.count} × lossnet worker --join {host}:{self.address[1]}"
            self.monitor.log(text)
            self.monitor.observer.inform(text)
        await asyncio.gather(*map(self._recruit, self.slots))
        afar = not all(is_loopback(slot.remote.hello["bind"]) for slot in self.slots)
        self.tls = plan.options.tls == "on" or (plan.options.tls == "auto" and afar)
        scaling = await self._survey() if plan.options.local_data else None
        self._recipes = self._recipes or plan.problem.recipes
        self._home = np.empty(len(self._recipes), dtype=int)
        for slot in self.slots:
            self._home[slot.nodes] = slot.number
        facts: list[Any] = [None] * len(self._recipes)
        for slot, found in zip(
            self.slots, await asyncio.gather(*map(self._equip, self.slots)), strict=True
        ):
            for node, fact in zip(slot.nodes, found, strict=True):
                facts[node] = fact
        if scaling is not None:
            plan.problem = assemble(kind_of(plan.options), self._recipes, scaling, facts, [])
            plan.check_method()
        probes = await self.each("probe")
        await self._link()
        machines = [(slot.remote.hello["host"], slot.remote.hello["cores"]) for slot in self.slots]
        return Costs(
            float(np.median([probe["message"] for probe in probes])),
            float(np.median([probe["vector"] for probe in probes])),
            np.array([fact[3] for fact in facts]),
            2 * max(slot.remote.round_trip for slot in self.slots),
            # A launcher that pins each worker to a core of its own shows one core to each.
            max(machines.count(m) / m[1] if launcher.local or m[1] > 1 else 1.0 for m in machines),
        )

    async def _recruit(self, slot: Slot) -> None:
        launcher = self.launcher
        slot.stage = "starting" if launcher.starts_workers else "waiting for it to join"
        self._tickets = slot.ticket = self._tickets + 1
        code = dict(self.plan.code)
        if (problem := code["problem"]) and "each" in problem and not self.plan.options.local_data:
            code["problem"] = {"each": {str(k): problem["each"][str(k)] for k in slot.nodes}}
        boot = {"join": self.address, "secret": launcher.secret, "tls": launcher.tls, "code": code}
        launcher.start(slot.ticket, {**boot, "ticket": slot.ticket, "patience": 20.0})
        ticket = slot.ticket if launcher.starts_workers else None
        while not (
            ours := [r for r in self._arrived if r.hello["ticket"] == ticket and not r.lost]
        ):
            if (why := launcher.trouble(slot.ticket)) is not None:
                raise RunFailed(f"worker {slot.number} did not start: {why}")
            await asyncio.sleep(0.002 * len(self.slots))
        self._arrived.remove(remote := ours[0])
        slot.remote, remote.slot, slot.stage = remote, slot.number, "building its nodes"
        if remote.hello["version"] != version("lossnet"):
            raise RunFailed(
                f"{remote} runs lossnet {remote.hello['version']}, "
                f"but the coordinator runs {version('lossnet')}"
            )
        if not launcher.local:
            await remote.compare_clocks(8)

    async def _survey(self) -> Scaling:
        """Send each node to a host that has its file, and merge the files' summaries."""
        options, names = self.plan.options, self.plan.network.names
        files, request = node_files(options, names) or [], file_request(options)
        found = [reply["answer"] for reply in await self.each("read", task="find", files=files)]
        if not all(found[slot.number][k] for slot in self.slots for k in slot.nodes):
            shares = place_by_files(found, files, [str(slot.remote) for slot in self.slots])
            for slot, nodes in zip(self.slots, shares, strict=True):
                slot.nodes = nodes
        replies = await asyncio.gather(
            *(
                slot.remote.ask(
                    "read", task="summarise", files=[files[k] for k in slot.nodes], **request
                )
                for slot in self.slots
            )
        )
        by_node = {
            k: summary
            for slot, reply in zip(self.slots, replies, strict=True)
            for k, summary in zip(slot.nodes.tolist(), reply["answer"], strict=True)
        }
        summaries = [by_node[k] for k in range(len(names))]
        for note in brief([note for summary in summaries for note in summary["notes"]]):
            self.monitor.warn(note)
        scaling = Scaling.merge(summaries, kind_of(options), options.standardize, options.intercept)
        shared = {**request, "scaling": asdict(scaling)}
        recipes = bare_recipes(options, names, scaling)
        self._recipes = [
            {**r, **shared, "file": file} for r, file in zip(recipes, files, strict=True)
        ]
        return scaling

    async def _equip(self, slot: Slot) -> list[Any]:
        """Build the slot's agents. Return σ, L, dimension and cost for each."""
        plan = self.plan
        reply = await slot.remote.ask(
            "setup",
            settings=asdict(plan.settings),
            sockets=len(plan.ends(slot.nodes)),
            run=self._run,
            tls=self.tls,
            incarnation=slot.incarnation,
            generation=self.generation,
            code={} if self.launcher.starts_workers else code_references(plan),
            rule=plan.rule if isinstance(plan.rule, str) else None,
        )
        slot.address = Address(reply["host"], reply["port"], slot.incarnation)
        facts: list[Any] = []
        batch, size = [], 0
        for node in slot.nodes.tolist():
            spec, recipe = plan.specs[node], self._recipes[node]
            homes = [(end[1], self._home[end[1]]) for end in spec["edges"]]
            batch.append({**spec, "recipe": recipe, "homes": homes})
            size += 2000 + getattr(recipe["X"], "nbytes", 0)
            if size > BATCH_BYTES or node == slot.nodes[-1]:
                facts += (await slot.remote.ask("nodes", nodes=batch))["facts"]
                batch, size = [], 0
        slot.stage = "linking to its neighbours"
        return facts

    async def _link(self) -> None:
        wait = self.plan.options.startup_timeout * 0.8
        if not self.launcher.local:
            wait = min(wait, LINK_SECONDS + 0.01 * len(self.plan.network.edges) / len(self.slots))
        replies = await self.each("book", book=[slot.address for slot in self.slots], wait=wait)
        unlinked = [edge for reply in replies for edge in reply["unlinked"]]
        if unlinked:
            i, j, why = max(unlinked, key=lambda edge: bool(edge[2]))
            names, near, far = self.plan.network.names, *(self.slots[self._home[k]] for k in (i, j))
            raise RunFailed(
                f"node {names[i]} on {near.remote} cannot reach node {names[j]} on {far.remote}: "
                f"{why or 'no answer'}; see --bind and --advertise"
            )
        for slot in self.slots:
            slot.stage = "ready"

    async def replace(self, slot: Slot) -> None:
        """Give the slot a new worker with blank nodes. The ledgers do the rest."""
        self.launcher.stop(slot.ticket)
        slot.incarnation += 1
        await self._recruit(slot)
        await self._equip(slot)
        for other in self.slots:
            other.remote.tell("book", book=[slot.address for slot in self.slots], wait=0.0)

    def laggards(self) -> str:
        """Who is not ready, and at what."""
        names = self.plan.network.names
        return listing(
            f"{getattr(slot, 'remote', f'worker {slot.number}')} with node "
            f"{listing((names[k] for k in slot.nodes), 3)}: {slot.stage}"
            for slot in self.slots
            if slot.stage != "ready"
            and (not hasattr(slot, "remote") or slot.remote.owes or slot.remote.lost)
        )

    async def dismiss(self, why: str | None) -> None:
        if self._listener is not None:
            self._listener.close()
        for remote in self._remotes:
            remote.tell("exit", why=None if self.launcher.local else why)
        deadline = monotonic() + (0.2 if self.launcher.local else 1.0)
        while self._remotes and monotonic() < deadline:
            await asyncio.sleep(0.002)
        for remote in list(self._remotes):
            remote.channel.close("the run has ended")
