"""Run a plan on worker processes. No gradient passes through here, and no agent waits for it."""

import asyncio
import contextlib
import threading
from collections.abc import Coroutine
from math import inf
from time import monotonic
from typing import Any

import numpy as np

from ...experiment.errors import InputError, listing
from ...experiment.estimate import advice, estimate_units
from ...experiment.plan import Plan
from ...optim.vectors import Array
from ...protocol.control import Note
from ..measure.monitor import Monitor
from ..measure.stopping import Verdict
from . import time_unit
from .control_link import ControlLink, RunFailed, WorkerLost
from .launchers.base import Launcher
from .retune import Retuner
from .workers import Slot, Workers

LAST_REST_SECONDS = 3.0


class Cluster:
    def __init__(
        self, plan: Plan, launcher: Launcher, monitor: Monitor, stop: threading.Event
    ) -> None:
        self.plan, self.monitor, self.stop = plan, monitor, stop
        self.workers = Workers(plan, launcher, monitor, self._take)
        self.slots = self.workers.slots
        self.samples: list[Note] = [{} for _ in self.slots]  # the latest from each worker
        self.news = asyncio.Event()
        self.failure: BaseException | None = None
        self.retuner: Retuner | None = None
        self.origin = inf  # when gossip starts, on this machine's clock
        self.unit = time_unit.FLAT_OUT_UNIT

    def _take(self, remote: ControlLink, note: Note) -> None:
        kind, slot = note["kind"], remote.slot
        if slot is None or self.slots[slot].remote is not remote:
            return
        try:
            if kind == "sample" and note["generation"] == self.workers.generation:
                self.samples[slot] = note
            elif kind == "counts":
                self.monitor.count(slot, note)
            elif kind == "log":
                self.monitor.log(f"worker {slot}: {note['line']}")
            elif kind == "failed":
                error = InputError if note["input"] and not self.monitor.began else RunFailed
                self.failure = self.failure or error(f"{remote}: {note['why']}")
        except OSError as error:
            self.failure = error
        self.news.set()

    def _units(self, remote: ControlLink, time: float) -> float:
        return (time - remote.offset - self.origin) / self.unit

    def _latest(self, notes: list[Note]) -> float:
        """The last of the workers' stamps, so that no time is reported as earlier than it was."""
        pairs = zip(self.slots, notes, strict=True)
        return max(
            self.monitor.now, *(self._units(slot.remote, note["time"]) for slot, note in pairs)
        )

    async def _race(
        self, work: Coroutine[Any, Any, None], deadline: float, patient: bool = False
    ) -> bool:
        """Run `work` until it ends (True), or the deadline or Ctrl-C does (False)."""
        task = asyncio.create_task(work)
        try:
            while not task.done() and self.failure is None:
                left = deadline - monotonic()
                if left <= 0 or (self.stop.is_set() and not patient):
                    return False
                await asyncio.wait([task], timeout=min(0.05, max(left, 0.001)))
            if self.failure is not None:
                raise self.failure
            task.result()
            return True
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    async def run(self, launched: float) -> tuple[str, str]:
        """Return the status and its message."""
        asyncio.get_running_loop().set_exception_handler(self._on_exception)
        why = "the run failed"
        try:
            outcome = await self._run(launched)
            why = ""
            return outcome
        except (RunFailed, InputError) as error:
            why = str(error)
            raise
        finally:
            if self.origin < inf:
                self._review()
            await self.workers.dismiss(why or None)

    def _on_exception(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not isinstance(context.get("exception"), WorkerLost):
            self.failure = self.failure or context.get("exception") or RunFailed(context["message"])

    async def _run(self, launched: float) -> tuple[str, str]:
        options, monitor = self.plan.options, self.monitor
        if not await self._race(self._within_startup(self._start(launched)), inf):
            return "interrupted", "stopped during start-up"
        seconds = min(options.timeout, (options.max_units or inf) * self.unit)
        if not await self._race(self._gossip(), self.origin + seconds):
            interrupted, silent = self.stop.is_set(), ""
            with contextlib.suppress(WorkerLost):
                whole = all(slot.stage == "ready" for slot in self.slots)
                patience = LAST_REST_SECONDS + 4 * self.costs.exchange * len(self.slots[0].nodes)
                if whole and not await self._race(self._last_rest(), monotonic() + patience, True):
                    silent = listing(self._describe(s) for s in self.slots if s.stage == "resting")
            if monitor.stopping.status == "running":
                status, message = ("interrupted", "") if interrupted else monitor.out_of_time()
                if silent and status == "finished":
                    status = "timeout"
                return status, "; ".join(
                    filter(None, [message, silent and f"no answer from {silent}"])
                )
        return monitor.stopping.status, monitor.stopping.message

    async def _within_startup(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        try:
            limit = self.plan.options.startup_timeout
            if not (await asyncio.wait([task], timeout=limit))[0]:
                raise RunFailed(
                    f"not ready after {limit:g} s: {self.workers.laggards() or 'the plan'}"
                )
            task.result()
        finally:
            task.cancel()

    def _describe(self, slot: Slot) -> str:
        return f"{slot.remote} with node {listing((self.plan.network.names[k] for k in slot.nodes), 5)}"

    async def _start(self, launched: float) -> None:
        plan, monitor, workers = self.plan, self.monitor, self.workers
        assembling = asyncio.create_task(workers.assemble())
        try:
            if not plan.options.local_data:
                await asyncio.to_thread(lambda: plan.tuning)  # while the workers load
            self.costs = costs = await assembling
        finally:
            assembling.cancel()
        hosts = [slot.nodes for slot in self.slots]
        self.automatic = time_unit.choose_unit(plan, hosts, costs)
        if plan.flat_out:
            self.retuner = Retuner(plan, len(hosts))
        else:
            chosen = plan.options.time_unit
            self.unit = self.automatic if isinstance(chosen, str) else chosen
            self._warn_if_long()
        monitor.unit = self.unit
        self._note_workers()
        x = self._gather([reply["x"] for reply in await workers.each("look")])
        self.verdict = monitor.begin(x, hosts, self.retuner.tuning if self.retuner else plan.tuning)
        gap = time_unit.sample_seconds(plan, hosts, costs)
        self.orders: Note = {
            "unit": self.unit,
            "grace": max(
                25, (0.5 + 2 * costs.exchange * len(hosts[0]) + 8 * costs.round_trip) / self.unit
            ),
            "trace": monitor.trace_window(),
            "with_duals": not plan.problem.solvable,
            "sampling": (gap / self.unit, max(gap, 0.25) / self.unit),
            "report_every": max(0.1 if plan.flat_out else 1.0, 1e-4 * len(plan.network.edges))
            / self.unit,
        }
        self._send_tuning(self.slots)
        await workers.each("prepare")
        self.origin = monotonic() + 0.005 + 0.001 * len(hosts) + 2 * costs.round_trip
        monitor.startup = self.origin - launched
        for slot in self.slots:
            slot.remote.tell("start", origin=self.origin + slot.remote.offset, **self.orders)

    def _warn_if_long(self) -> None:
        options = self.plan.options
        if options.tol and (seconds := estimate_units(self.plan) * self.unit) > 2 * options.timeout:
            self.monitor.warn(
                f"reaching {options.tol:g} should take about {seconds:,.0f} s at {time_unit.show(self.unit)} "
                f"a unit, far past the timeout of {options.timeout:g} s; try {advice(self.plan)}"
            )

    def _note_workers(self) -> None:
        self.monitor.workers = []
        for slot in self.slots:
            remote = slot.remote
            for node in slot.nodes:
                self.monitor.pids[node] = remote.hello["pid"]
            self.monitor.workers.append(
                {
                    "host": remote.hello["host"],
                    "address": f"{slot.address.host}:{slot.address.port}",
                    "pid": remote.hello["pid"],
                    "nodes": len(slot.nodes),
                    "tls": self.workers.tls,
                    "clock_offset": remote.offset,
                    "clock_uncertainty": remote.round_trip / 2,
                }
            )

    def _gather(self, blocks: list[Array]) -> Array:
        whole = np.empty((len(self.plan.network.names), blocks[0].shape[1]))
        for slot, block in zip(self.slots, blocks, strict=True):
            whole[slot.nodes] = block
        return whole

    def _merge(self, samples: list[Note]) -> Note:
        return {
            "x": self._gather([sample["x"] for sample in samples]),
            "duals": None
            if samples[0]["duals"] is None
            else self._gather([s["duals"] for s in samples]),
            "exchanges": sum(sample["exchanges"] for sample in samples),
            "upsets": sum(sample["upsets"] for sample in samples) + self.monitor.restarts * 10**9,
            "overflow": next((s["overflow"] for s in samples if s["overflow"] is not None), None),
        }

    def _send_tuning(self, slots: list[Slot]) -> None:
        tuning = self.monitor.damped()
        for slot in slots:
            part = tuning.for_host(slot.nodes, self.monitor.totals.ends[slot.number])
            slot.remote.tell("tune", tuning=part, generation=self.workers.generation)

    async def _gossip(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            for chore in (self._keep_books(), self._keep_tuned()):
                task = asyncio.create_task(chore)
                task.add_done_callback(self._chore_ended)
                stack.callback(task.cancel)
            verdict, seen = self.verdict, 0
            while verdict is not Verdict.STOP:
                with contextlib.suppress(WorkerLost):
                    if verdict is Verdict.REST and await self._rest(
                        8 * self.orders["grace"] * self.unit
                    ):
                        return
                if verdict is Verdict.REST:
                    for slot in self.slots:
                        slot.remote.tell("resume")
                elif verdict is not Verdict.GO:
                    self.workers.generation += verdict is Verdict.START_OVER
                    self._send_tuning(self.slots)
                if verdict is not Verdict.GO:
                    self.samples = [{} for _ in self.slots]
                while (number := min(sample.get("number", 0) for sample in self.samples)) <= seen:
                    await self._replace_lost()
                    await self.news.wait()
                    self.news.clear()
                seen = number
                verdict = self.monitor.observe(
                    self._latest(self.samples), self._merge(self.samples)
                )

    def _chore_ended(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled():
            self.failure = self.failure or task.exception()

    async def _keep_books(self) -> None:
        while True:
            await asyncio.sleep(max(1.0, 4e-4 * len(self.plan.network.edges)))
            self._note_workers()
            self.monitor.checkpoint()
            if not self.workers.launcher.local:
                pings = [s.remote.compare_clocks(1) for s in self.slots if not s.remote.owes]
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(asyncio.gather(*pings, return_exceptions=True), 1)

    async def _keep_tuned(self) -> None:
        monitor, pause = self.monitor, 0.0
        while self.retuner is not None:
            await asyncio.sleep(max(pause, self.orders["report_every"] * self.unit))
            totals, began = monitor.totals, monotonic()
            if not all(totals.latest):
                continue
            pairs = zip(self.slots, totals.latest, strict=True)
            now = sum(self._units(slot.remote, counts["time"]) for slot, counts in pairs) / len(
                self.slots
            )
            cpu = max(totals.per_host("cpu")) / self.unit
            facts = now, totals.exchanges(), totals.measured_delays(), cpu
            if (tuning := await asyncio.to_thread(self.retuner.update, *facts)) is not None:
                monitor.tuning = tuning
                monitor.event(now, "retune", "tuned to the measured delays and rates")
                self._send_tuning([slot for slot in self.slots if slot.stage == "ready"])
            pause = 10 * (monotonic() - began)  # planning gets a tenth of a core

    async def _replace_lost(self) -> None:
        while lost := [slot for slot in self.slots if slot.remote.lost is not None]:
            slot, monitor = lost[0], self.monitor
            what = f"lost {self._describe(slot)}: {slot.remote.lost}"
            if self.plan.family == "sync":
                raise RunFailed(f"{what}; {self.plan.method} needs every node in every round")
            if slot.incarnation >= self.plan.options.restarts:
                raise RunFailed(
                    f"{what}; it was already replaced {slot.incarnation} times (--restarts)"
                )
            monitor.restarts += 1
            monitor.event((monotonic() - self.origin) / self.unit, "restart", what)
            monitor.warn(f"{what}; replacing it")
            monitor.totals.retire(slot.number)
            self.samples[slot.number] = {}
            with contextlib.suppress(WorkerLost):
                await self._within_startup(self.workers.replace(slot))
                self._send_tuning([slot])
                slot.remote.tell("prepare")
                slot.remote.tell("start", origin=self.origin + slot.remote.offset, **self.orders)
                slot.stage = "ready"
                self._note_workers()

    async def _last_rest(self) -> None:
        await self._rest(LAST_REST_SECONDS / 2)

    async def _rest(self, wait: float) -> bool:
        """Let the exchanges in flight finish, and show the monitor the state. True if it is final."""

        async def pause(slot: Slot) -> Note:
            slot.stage = "resting"
            answer = await slot.remote.ask("pause")
            slot.stage = "ready"
            return answer

        workers = self.workers
        rounds = max(reply["rounds"] for reply in await asyncio.gather(*map(pause, self.slots)))
        rested = await workers.each("rest", rounds=rounds, wait=wait, hurry=False)
        if rounds and not all(reply["rested"] for reply in rested):
            rested = await workers.each("rest", rounds=rounds, wait=wait / 2, hurry=True)
            if all(reply["rested"] for reply in rested):
                self.monitor.warn("the last rounds ran without their delays, to end the run")
        now = self._latest(rested)
        states = await workers.each("state")
        for slot, state in zip(self.slots, states, strict=True):
            self.monitor.count(slot.number, state["counts"])
        conserved = self._gather([state["conserved"] for state in states])
        sample = self._merge([state["sample"] for state in states])
        return self.monitor.at_rest(
            now, sample, conserved if all(r["rested"] for r in rested) else None
        )

    def _review(self) -> None:
        monitor = self.monitor
        monitor.clocks = time_unit.review_clocks(
            self.plan, monitor.totals, self.costs, self.unit, monitor.now, self.automatic
        )
        monitor.clocks["uncertainty"] = max(slot.remote.round_trip for slot in self.slots) / 2
        if monitor.clocks.get("better_unit"):
            monitor.overloaded = True
            monitor.warn(time_unit.overload_warning(monitor.clocks, self.unit))
