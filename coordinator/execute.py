"""Carry out one experiment, on either driver, from any calling context."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import monotonic

import numpy as np
import uvloop

from ..experiment.errors import InputError
from ..experiment.options import Options
from ..experiment.plan import Plan, make_plan
from ..node.system import allow_files, check_files
from ..optim.custom import UserCodeError
from ..results.folder import RunFolder
from ..results.result import Result
from .cluster.control_link import RunFailed
from .cluster.driver import Cluster
from .cluster.launchers.base import Launcher
from .cluster.launchers.choice import choose_launcher
from .cluster.placement import place_together
from .measure.monitor import Monitor, Observer
from .simulator.driver import Simulation


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, raised again once the partial run is saved."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"the partial run is in {result.folder}")
        self.result = result


def execute(
    options: Options,
    simulated: bool,
    observer: Observer,
    keep: bool = True,
    launched: float | None = None,
) -> Result:
    """With `keep`, write a run folder. `launched` is when start-up began, if before this call."""
    began = launched or monotonic()
    plan = make_plan(options, simulated)
    launcher = None if simulated else choose_launcher(plan)
    try:
        if launcher is not None:
            _check_files(plan, launcher)
        folder = RunFolder(options.out, plan.method) if keep else None
        try:
            monitor = Monitor(plan, folder, observer)
        except OSError as error:
            raise InputError(f"cannot write the run folder: {error}") from None
        stop = threading.Event()
        result = _in_thread(lambda: _drive(plan, launcher, monitor, stop, began), stop)
    finally:
        if launcher is not None:
            launcher.close()
    if stop.is_set():
        raise Interrupted(result)
    return result


def _check_files(plan: Plan, launcher: Launcher) -> None:
    try:
        allow_files(2 * launcher.count)
        if launcher.local:
            shares = place_together(plan.network, launcher.count)
            check_files(max(len(plan.ends(nodes)) for nodes in shares))
    except OSError as error:
        raise InputError(str(error)) from None


def _drive(
    plan: Plan, launcher: Launcher | None, monitor: Monitor, stop: threading.Event, began: float
) -> Result:
    try:
        with np.errstate(all="ignore"):  # the stopping rule reports what overflows
            if launcher is None:
                outcome = Simulation(plan, monitor, stop).run(began)
            else:
                outcome = uvloop.run(Cluster(plan, launcher, monitor, stop).run(began))
    except (RunFailed, UserCodeError, ArithmeticError, OSError) as error:
        outcome = "failed", str(error)
    except InputError as error:
        monitor.close("failed", str(error))
        raise
    return monitor.close(*outcome)


def _in_thread(work: Callable[[], Result], stop: threading.Event) -> Result:
    """A thread of its own lets the run work beside a running event loop, and outlast Ctrl-C."""
    with ThreadPoolExecutor(1, "lossnet") as pool:
        future = pool.submit(work)
        while True:
            try:
                return future.result()
            except KeyboardInterrupt:
                if future.done() and future.exception() is not None:
                    raise
                stop.set()
