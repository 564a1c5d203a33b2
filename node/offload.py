"""Keep a slow ∇f* off the event loop, so that it stalls no other agent."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

from ..optim.objectives import Objective
from ..optim.vectors import Vector
from .schedules.agent import Solved

SLOW_SECONDS = 1e-3


class Solver:
    """Calls one objective: in line while it is quick, else in a thread of its own."""

    def __init__(self, objective: Objective, zero: Vector, now: Callable[[], float]) -> None:
        self._objective, self._now = objective, now
        self._pool = ThreadPoolExecutor(1)  # one, since an objective need not be thread-safe
        self._queued = 0
        self._seconds = 0.0
        self._timed(zero)

    def _timed(self, dual: Vector) -> Vector:
        began = perf_counter()
        x = self._objective.estimate(dual)
        self._seconds = 0.75 * self._seconds + 0.25 * (perf_counter() - began)
        self._latest = x, dual
        return x

    @property
    def slow(self) -> bool:
        return self._queued > 0 or self._seconds > SLOW_SECONDS

    def __call__(self, dual: Vector, then: Solved) -> None:
        if not self.slow:
            x = self._timed(dual)
            then(self._now(), x)
            return

        def done(future: asyncio.Future[Vector]) -> None:
            self._queued -= 1
            then(self._now(), future.result())

        self._queued += 1
        self.submit(dual).add_done_callback(done)

    def submit(self, dual: Vector) -> asyncio.Future[Vector]:
        return asyncio.get_running_loop().run_in_executor(self._pool, self._timed, dual)

    def peek(self, dual: Vector) -> tuple[Vector, Vector]:
        """(estimate, dual) for a sample. A slow objective gives those of its latest exchange."""
        return self._latest if self.slow else (self._timed(dual), dual)
