"""Under --time-unit 0, tune the method to the delays and rates that are measured."""

import numpy as np

from ..optim.rates import DUTY, Rates
from ..optim.vectors import Array
from .plan import Plan

IN_FLIGHT = 6  # exchanges that keep one worker busy; more of them only meet more refusals


class Retuner:
    """Agents follow their own edges' delays at once. This adds what needs the whole graph."""

    def __init__(self, plan: Plan, workers: int) -> None:
        self.plan = plan
        duty = 2 * IN_FLIGHT * workers / len(plan.network.names)
        self.most_ease = self.ease = max(1.0, DUTY / duty)
        self.rates = self._plan(plan.network.delay)
        self._counts: Array = np.zeros(len(plan.network.edges))
        self._at = self._cpu = 0.0
        self._achieved: Array | None = None

    def _plan(self, delay: Array) -> Rates:
        return self.plan.rates(delay, self.ease * float(np.median(delay)) if len(delay) else 0.0)

    def update(self, now: float, counts: Array, delay: Array, cpu_units: float) -> Rates | None:
        """New rates, if things have changed enough. `cpu_units` is the busiest worker's total."""
        plan, old = self.plan, self.rates
        window, fresh = now - self._at, counts - self._counts
        if (
            plan.schedule.lockstep
            or not len(delay)
            or delay.min() <= 0
            or fresh.sum() < 3 * len(delay)
        ):
            return None
        load = (cpu_units - self._cpu) / window
        self._at, self._counts, self._cpu = now, counts, cpu_units
        ease = self.ease
        if load < 0.6 or load > 0.9:
            self.ease = (
                min(self.most_ease, ease * 1.5) if load > 0.9 else max(1.0, ease * load / 0.8)
            )
        # An edge with few exchanges says little, so the model speaks for it as five of them.
        model = old.expected * old.delay / delay
        model *= fresh.sum() / window / model.sum()
        achieved = (fresh + 5) / (window + 5 / model)
        shift = np.log(delay / old.delay)
        reshaped = np.abs(shift - np.median(shift)).max() > np.log(3) or ease != self.ease
        if not reshaped and self._achieved is not None:
            ratio = achieved / self._achieved
            if 0.8 < ratio.mean() < 1.4 and ratio.min() > 0.33:
                return None
        self._achieved = achieved
        self.rates = plan.schedule.remeasured(
            old, delay, achieved, self._plan if reshaped else None
        )
        return self.rates
