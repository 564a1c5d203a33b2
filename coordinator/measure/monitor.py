"""Watch one run for either driver: measure, stopping, record, and make the result."""

from array import array
from math import inf, nan
from time import monotonic
from typing import Any

import numpy as np

from ...experiment.errors import listing
from ...experiment.faults import describe
from ...experiment.plan import Plan
from ...optim.tuning import Tuning
from ...optim.vectors import Array, Indices
from ...protocol.control import Note
from ...results.folder import RunFolder, csv_text
from ...results.provenance import experiment_text, resolve
from ...results.result import CURVE, FORMAT, NodeResult, Result
from ..curvature import CurvatureTracker
from .error import ErrorMeter
from .stopping import StoppingRule, Verdict
from .totals import Totals

MAX_EVENTS = 1000
TRACED_EXCHANGES = 10_000


class Observer:
    """Hears what a person watching would want to know. This one ignores it."""

    def warn(self, text: str) -> None: ...

    def inform(self, text: str) -> None:
        """Something that the user must act on."""

    def step(self, text: str) -> None:
        """One run of a comparison has ended."""

    def progress(
        self, seconds: float, units: float | None, error: float, exchanges: int
    ) -> None: ...


class Monitor:
    """Times are in units. Under --time-unit 0 a unit is 1 ms inside, and none is shown outside."""

    meter: ErrorMeter
    stopping: StoppingRule
    totals: Totals
    tuning: Tuning  # in use, before the momentum is scaled

    def __init__(self, plan: Plan, folder: RunFolder | None, observer: Observer) -> None:
        self.plan, self.folder, self.observer = plan, folder, observer
        self.began = False
        self.unit: float | None = None  # seconds
        self.startup: float | None = None
        self.origin = monotonic()
        self.now = 0.0
        self.error = nan
        self.drift: float | None = None
        self.x: Array = np.empty((len(plan.network.names), 0))
        self.duals: Array | None = None
        self.restarts = 0
        self.clocks: dict[str, Any] = {}
        self.overloaded = False
        self.workers: list[dict[str, Any]] = []
        self.pids: list[int | None] = [None] * len(self.x)
        self.warnings: list[str] = []
        self.events: list[dict[str, Any]] = []
        self.curve = {name: array("d") for name in CURVE}
        self._sampled_exchanges = 0
        for note in plan.notes:
            self.warn(note)
        if folder is not None:
            self._experiment = resolve(plan.options, folder.path)
            folder.write("experiment.toml", experiment_text(self._experiment))
            folder.write("result.json", self.result("running", "").to_json())

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        self.observer.warn(text)

    def log(self, line: str) -> None:
        if self.folder is not None:
            self.folder.log(line)

    def event(self, now: float, kind: str, text: str) -> None:
        if len(self.events) < MAX_EVENTS:
            self.events.append({**self._moment(now), "kind": kind, "text": text})
        self.log(text)

    def _moment(self, now: float) -> dict[str, float | None]:
        seconds = None if self.unit is None else now * self.unit
        return {"units": None if self.plan.flat_out else now, "seconds": seconds}

    def trace_window(self) -> float:
        if self.folder is None or self.plan.options.trace is not None:
            return self.plan.options.trace or 0.0
        if self.plan.flat_out:
            return 50.0
        return min(300.0, TRACED_EXCHANGES / max(float(self.tuning.expected.sum()), 1e-9))

    def damped(self) -> Tuning:
        return self.tuning.damped(self.stopping.momentum)

    def begin(self, x: Array, hosts: list[Indices], tuning: Tuning) -> Verdict:
        """Take the starting point."""
        self.meter, self.stopping = ErrorMeter(self.plan, x), StoppingRule(self.plan)
        self.totals, self.tuning = Totals(self.plan, hosts), tuning
        self.curvature = CurvatureTracker(self.plan)
        self.began = True
        if self.folder is not None:
            self._experiment["step"] = self.plan.step
            if self.unit is not None and not self.plan.flat_out:
                self._experiment["time_unit"] = self.unit
            self.folder.write("experiment.toml", experiment_text(self._experiment))
        verdict = self.observe(
            0.0, {"x": x, "duals": 0 * x, "exchanges": 0, "upsets": 0, "overflow": None}
        )
        self.checkpoint()
        return verdict

    def _measure(self, now: float, sample: Note, final: bool = False) -> None:
        for fault in self.plan.faults:
            text = describe(fault, self.plan.network.names)
            if fault.at <= now and (self.now < fault.at or not self.curve["error"]):
                self.event(fault.at, "fault", text)
            if self.now < fault.back <= now:
                self.event(fault.back, "fault", f"end of {text}")
        self.meter.advance(now)
        self.now, self.x, self.duals = now, sample["x"], sample["duals"]
        self.error = self.meter.error(self.x, self.duals)
        self._sampled_exchanges = sample["exchanges"] + self.totals.retired_exchanges
        row = [*self._moment(now).values(), self.error, self._sampled_exchanges]
        row.append(self.folder.add_sample(row, self.x, final) if self.folder else None)
        for column, value in zip(self.curve.values(), row, strict=True):
            column.append(nan if value is None else value)

    def observe(self, now: float, sample: Note) -> Verdict:
        self._measure(now, sample)
        self.drift = None
        units = self._moment(now)["units"]
        self.observer.progress(self.elapsed, units, self.error, self._sampled_exchanges)
        verdict = self.stopping.sample(now, self.error, sample["upsets"], sample["overflow"])
        if verdict in (Verdict.RETUNE, Verdict.START_OVER):
            self.event(now, "backoff", self.stopping.message)
        elif verdict is Verdict.GO and self.curvature.refresh(
            now, self.error, self.x[self.meter.alive]
        ):
            self.tuning = self.plan.retune(self.tuning)
            self.log(f"took the Hessians again, with a trust of {self.curvature.trust:.2f}")
            return Verdict.RETUNE
        return verdict

    def count(self, host: int, counts: Note) -> None:
        self.totals.latest[host] = counts
        names = self.plan.network.names
        for now, kind, node, peer in counts["events"]:
            self.event(now, kind, f"node {names[node]} gave up on node {names[peer]}")
        if self.folder is not None:
            self.folder.add_trace(counts["trace"])

    def at_rest(self, now: float, sample: Note, conserved: Array | None) -> bool:
        """Take the state with nothing in flight, if it was reached. True if it is the answer."""
        self._measure(now, sample, final=True)
        self.drift = None if conserved is None else self.meter.drift(conserved)
        if self.stopping.crossing is None or not self.stopping.accepts(now, self.error, self.drift):
            return False
        if now < self.stopping.last_fault:
            return False
        if (parts := len(self.meter.parts)) > 1:
            self.stopping.end(
                "partitioned", f"the network split into {parts} parts, each solved alone"
            )
        else:
            self.stopping.end("converged", "")
        return True

    def out_of_time(self) -> tuple[str, str]:
        """The status and message of a run that met --timeout or --max-units."""
        tol = self.plan.options.tol
        if len(self.meter.parts) > 1:
            return "partitioned", f"time ran out with the network in {len(self.meter.parts)} parts"
        if self.now < self.stopping.last_fault:
            why = f"time ran out before the last fault, at {self.stopping.last_fault:g} units"
            return "timeout" if tol else "finished", why
        if not tol:
            return "finished", ""
        if self.error <= tol:
            return "timeout", "time ran out before the tolerance was confirmed at rest"
        return "timeout", f"time ran out with the error at {self.error:.2g}, above {tol:g}"

    @property
    def elapsed(self) -> float:
        if not self.began:
            return 0.0
        return monotonic() - self.origin if self.unit is None else self.now * self.unit

    def checkpoint(self) -> None:
        """Bring the files that are rewritten whole up to date."""
        if self.folder is not None:
            self._write_edges(self.folder)
            self.folder.write("result.json", self.result("running", "").to_json())

    def _write_edges(self, folder: RunFolder) -> None:
        rows = self.totals.edge_rows(self.tuning.rate, self.tuning.expected, self.now)
        folder.write("edges.csv", csv_text(rows))

    def close(self, status: str, message: str) -> Result:
        result = self.result(status, message)
        if self.folder is None:
            return result
        try:
            if self.began:
                self._write_edges(self.folder)
            self.folder.write("result.json", result.to_json())
        except OSError as error:
            why = f"cannot write to {self.folder.path}: {error.strerror}"
            return self.result("failed", why if status == "failed" else f"{status}, but {why}")
        return result

    def result(self, status: str, message: str) -> Result:
        plan, network, began = self.plan, self.plan.network, self.began
        alive = self.meter.alive if began else np.arange(len(self.x))
        living = set(alive.tolist())
        missing = [name for k, name in enumerate(network.names) if k not in living]
        if missing and status != "failed":
            message = "; ".join(
                filter(None, [message, f"without the data of node {listing(missing)}"])
            )
        # While the run goes on, the estimates are in iterates.npy and need no second copy.
        x = self.x[:, :0] if status == "running" else self.x
        mean = x[alive].mean(axis=0)
        counts = self.totals.exchanges() if began else np.zeros(len(network.edges))
        per_node = network.spectrum.at_nodes(counts).tolist()
        crossing = self.stopping.crossing if status in ("converged", "partitioned") else None
        if began and self.stopping.status == "running":
            crossing = None
        to_tol = self._moment(crossing) if crossing is not None else {}
        return Result(
            format=FORMAT,
            status=status,
            message=message,
            engine="simulator" if plan.simulated else "cluster",
            method=plan.method,
            step=plan.step if began else None,
            seed=plan.options.seed,
            tol=plan.options.tol,
            error=self.error if self.error < inf else None,
            error_is_bound=began and not plan.problem.solvable,
            x=mean,
            coefficients=self._coefficients(mean),
            time_to_tol=to_tol.get("seconds"),
            units_to_tol=to_tol.get("units"),
            resolution=(self.stopping.resolution or 0.0) / crossing if crossing else None,
            time_unit=0.0 if plan.flat_out else self.unit,
            startup=self.startup,
            elapsed=self.elapsed,
            units=self._moment(self.now)["units"],
            exchanges=int(counts.sum()),
            refusals=int(self.totals.total("refusals")) if began else 0,
            messages=int(self.totals.total("messages")) if began else 0,
            drift=self.drift,
            overloaded=self.overloaded,
            clocks=self.clocks,
            missing=missing,
            parts=self._parts() if began and status != "running" else [],
            backoffs=self.stopping.backoffs if began else 0,
            restarts=self.restarts,
            events=sorted(self.events, key=lambda event: event["units"] or event["seconds"] or 0),
            warnings=self.warnings,
            workers=self.workers,
            nodes=[
                NodeResult(name, x[k], delay, int(per_node[k]), self.pids[k], k in living)
                for k, (name, delay) in enumerate(
                    zip(network.names, network.node_delay.tolist(), strict=True)
                )
            ],
            folder=self.folder.path if self.folder else None,
            curve={
                name: np.array(column) for name, column in self.curve.items() if status != "running"
            },
        )

    def _coefficients(self, x: Array) -> dict[str, Any] | None:
        scaling = self.plan.problem.scaling if self.began else None
        return scaling.coefficients(x) if scaling else None

    def _parts(self) -> list[dict[str, Any]]:
        return [
            {
                "nodes": [self.plan.network.names[k] for k in part.nodes],
                "x": (x := self.x[part.nodes].mean(axis=0)).tolist(),
                "coefficients": self._coefficients(x),
                "error": self.meter.part_error(part, self.x, self.duals),
            }
            for part in self.meter.parts
            if len(self.meter.parts) > 1
        ]
