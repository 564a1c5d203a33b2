"""The worker process: hosts agents, obeys the coordinator, and streams samples to it."""

import asyncio
import gc
import os
import socket
import sys
import traceback
from collections.abc import Callable
from importlib.metadata import version
from time import monotonic, process_time
from typing import Any

import numpy as np
import uvloop

from ..optim.custom import CustomObjective, UserCodeError
from ..optim.recipes import build_objective
from ..optim.vectors import Vector
from ..protocol.auth import derive
from ..protocol.control import Note
from ..protocol.faults import Fault
from . import probe
from .host import sample_times
from .net.channel import Channel, Keys, dial
from .net.links import Address, Mesh
from .offload import Solver
from .schedules.agent import Agent, Settings
from .system import allow_files, cores
from .user_code import load_code, read_code

MAX_LOG_LINES = 50  # between two reports

# Reads a node's own file. The entry point supplies it, since parsing tables is not this layer's job.
Reader = Callable[[str, Note], Any]


class OffloadingMesh(Mesh):
    def estimate(self, agent: Agent, dual: Vector) -> tuple[Vector, Vector]:
        if isinstance(agent.offload, Solver):
            return agent.offload.peek(dual)
        return agent.objective.estimate(dual), dual


class Worker:
    """Each `on_<kind>` method handles one kind of note. They run in order, one at a time."""

    channel: Channel
    mesh: Mesh

    def __init__(self, boot: Note, reader: Reader) -> None:
        self.boot, self.reader = boot, reader
        self.queue: asyncio.Queue[Note] = asyncio.Queue()
        self.lines = 0
        self.failed = False
        self.cpu_at_start = 0.0

    async def serve(self) -> str | None:
        """Work until the coordinator ends the run. Return what went wrong, or None."""
        asyncio.get_running_loop().set_exception_handler(
            lambda loop, context: self.fail(context.get("exception") or OSError(context["message"]))
        )
        if (why := await self._join()) is not None:
            return why
        while (note := await self.queue.get())["kind"] != "exit":
            try:
                answer = await getattr(self, f"on_{note['kind']}")(note)
            except Exception as error:
                self.fail(error)
            else:
                if "id" in note:
                    self.channel.send_note({"kind": "reply", "id": note["id"], **(answer or {})})
        return note.get("why")

    async def _join(self) -> str | None:
        host, port = self.boot["join"]
        keys = Keys.make(self.boot["secret"], self.boot["tls"])
        deadline = monotonic() + self.boot["patience"]
        while (why := await dial(host, port, keys, (), self._opened)) is not None:
            if monotonic() > deadline or any(word in why for word in ("secret", "version", "size")):
                return f"cannot join {host}:{port}: {why}"
            await asyncio.sleep(0.2)
        return None

    def _opened(self, channel: Channel) -> None:
        self.channel = channel
        self.bind = self.boot.get("bind") or channel.transport.get_extra_info("sockname")[0]
        channel.serve_notes(self._take, self._closed)
        channel.send_note(
            {
                "kind": "hello",
                "ticket": self.boot.get("ticket"),
                "version": version("lossnet"),
                "host": socket.gethostname(),
                "bind": self.bind,
                "pid": os.getpid(),
                "cores": cores(),
            }
        )

    def _take(self, note: Note) -> None:
        if note["kind"] == "ping":
            self.channel.send_note({"kind": "reply", "id": note["id"], "time": monotonic()})
        else:
            self.queue.put_nowait(note)

    def _closed(self, why: str) -> None:
        self.queue.put_nowait({"kind": "exit", "why": f"lost the coordinator: {why}"})

    def fail(self, error: BaseException) -> None:
        if not self.failed:
            self.failed = True
            known = isinstance(error, UserCodeError | OSError) or hasattr(error, "bad_input")
            text = str(error) if known else "".join(traceback.format_exception(error))
            self.channel.send_note(
                {"kind": "failed", "why": text, "input": hasattr(error, "bad_input")}
            )

    def log(self, line: str) -> None:
        self.lines += 1
        if self.lines <= MAX_LOG_LINES:
            more = " (further lines are left out for now)" * (self.lines == MAX_LOG_LINES)
            self.channel.send_note({"kind": "log", "line": line + more})

    async def on_read(self, note: Note) -> Note:
        return {"answer": self.reader(note["task"], note)}

    async def on_setup(self, note: Note) -> Note:
        allow_files(note["sockets"])
        fields = {**note["settings"], "faults": [Fault(*f) for f in note["settings"]["faults"]]}
        keys = Keys.make(derive(self.boot["secret"], note["run"]), note["tls"])
        self.mesh = OffloadingMesh(Settings(**fields), keys, self.bind, self.log)
        self.mesh.incarnation, self.mesh.generation = note["incarnation"], note["generation"]
        code = self.boot.get("code") or {k: read_code(v) for k, v in note["code"].items()}
        self.factory = load_code(code.get("problem"))
        self.rule = load_code(code.get("method")) or note["rule"]
        return {"host": self.boot.get("advertise") or self.bind, "port": self.mesh.listener.port}

    async def on_nodes(self, note: Note) -> Note:
        facts = []
        for spec in note["nodes"]:
            recipe = spec["recipe"]
            if "file" in recipe:
                recipe = self.reader("recipe", recipe)
            objective = build_objective(recipe, self.factory)
            if isinstance(objective, CustomObjective) and "file" in spec["recipe"]:
                objective.check()
            agent = self.mesh.add(spec, objective, self.rule)
            self.mesh.home.update(spec["homes"])
            seconds = probe.solve_seconds(objective)
            if not objective.closed_form:
                agent.offload = Solver(objective, agent.zero, self.mesh.clock.now)
            facts.append((objective.sigma, objective.smoothness, objective.dim, seconds))
        return {"facts": facts}

    async def on_probe(self, note: Note) -> Note:
        dim = next(iter(self.mesh.agents.values())).objective.dim
        return {"message": probe.message_seconds(), "vector": probe.vector_seconds(dim)}

    async def on_look(self, note: Note) -> Note:
        """A sample in which no estimate is out of date."""
        now = self.mesh.clock.now()
        await asyncio.gather(
            *(
                agent.offload.submit(agent.dual(now))
                for agent in self.mesh.agents.values()
                if isinstance(agent.offload, Solver) and agent.offload.slow
            )
        )
        return self.mesh.sample(now, True)

    async def on_book(self, note: Note) -> Note:
        self.mesh.connect([Address(*address) for address in note["book"]])
        deadline = monotonic() + note["wait"]
        while self.mesh.unlinked() and monotonic() < deadline and not self.channel.closed:
            await asyncio.sleep(0.002 + 1e-5 * len(self.mesh.delays))
        return {"unlinked": self.mesh.unlinked()[:20]}

    async def on_tune(self, note: Note) -> None:
        self.mesh.tune(note["tuning"])
        if note["generation"] != self.mesh.generation:
            self.mesh.generation = note["generation"]
            self.mesh.start_over(self.mesh.clock.now())

    async def on_prepare(self, note: Note) -> None:
        # The collector's pauses would show as timer lag, and what exists now lives on anyway.
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(5e-4)

    async def on_start(self, note: Note) -> None:
        mesh = self.mesh
        mesh.grace, mesh.trace_until = note["grace"], note["trace"]
        self.with_duals, self.report_every = note["with_duals"], note["report_every"]
        self.times = enumerate(sample_times(*note["sampling"]), 1)
        await asyncio.sleep(max(0.0, note["origin"] - monotonic() - 0.002))
        while monotonic() < note["origin"]:
            await asyncio.sleep(0)
        mesh.clock.origin, mesh.clock.rate = note["origin"], 1 / note["unit"]
        self.cpu_at_start = process_time()
        now = mesh.clock.now()
        mesh.launch(now)
        self._next_sample(now)
        mesh.chore(self._report, now + self.report_every)

    def _next_sample(self, now: float) -> None:
        self.number, at = next((number, at) for number, at in self.times if at > now)
        self.mesh.chore(self._sample, at)

    def _sample(self, now: float) -> None:
        # A slow coordinator misses samples; nothing piles up here.
        if self.mesh.running and not self.channel.transport.get_write_buffer_size():
            sample = self.mesh.sample(now, self.with_duals)
            self.channel.send_note(
                {"kind": "sample", "number": self.number, "time": monotonic(),
                 "generation": self.mesh.generation, **sample}
            )  # fmt: skip
        self._next_sample(now)

    def _counts(self) -> Note:
        self.lines = 0
        return {
            **self.mesh.report(),
            "time": monotonic(),
            "cpu": process_time() - self.cpu_at_start,
            "lag": self.mesh.timers.lag,
            "rings": self.mesh.timers.rings,
        }

    def _report(self, now: float) -> None:
        if self.mesh.running and self.channel.transport.get_write_buffer_size() < 1 << 24:
            self.channel.send_note({"kind": "counts", **self._counts()})
        self.mesh.chore(self._report, now + self.report_every)

    async def on_pause(self, note: Note) -> Note:
        return {"rounds": self.mesh.pause(self.mesh.clock.now())}

    async def on_rest(self, note: Note) -> Note:
        deadline = monotonic() + note["wait"]
        while not (
            rested := self.mesh.finish(self.mesh.clock.now(), note["rounds"], note["hurry"])
        ):
            if monotonic() > deadline or self.channel.closed:
                break
            await asyncio.sleep(0.002)
        return {"rested": rested, "time": monotonic()}

    async def on_state(self, note: Note) -> Note:
        sample = await self.on_look(note)
        return {"sample": sample, "conserved": self.mesh.conserved(), "counts": self._counts()}

    async def on_resume(self, note: Note) -> None:
        self.mesh.resume(self.mesh.clock.now())


def run_worker(boot: Note, reader: Reader) -> None:
    """Serve one run and exit the process, whatever threads a user's objective has left."""
    np.seterr(all="ignore")  # overflow is caught and reported where the step is made
    loop = uvloop.new_event_loop()
    why = loop.run_until_complete(Worker(boot, reader).serve())
    if why:
        print(f"lossnet worker: {why}", file=sys.stderr)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(1 if why else 0)
