"""Tell when an inexact method has stalled, and at what error."""

from bisect import bisect
from collections.abc import Sequence

import numpy as np

from ...experiment.plan import Plan

FLAT = 0.9  # the second half of a stalled run is no better than this share of the quarter before


class FloorWatch:
    def __init__(self, plan: Plan) -> None:
        options = plan.options
        self.active = (
            not plan.method.exact or bool(plan.settings.batch)
        ) and not options.step_decay
        # Before the flattest direction has had time to settle, a plateau may still end.
        descent = plan.tuning.numbers.get("gamma", 0.0) * float(plan.problem.sigma.mean())
        self.settled_after = 4 / descent / plan.gradients_a_pass if descent else np.inf  # passes
        self.times: list[float] = []
        self._looked_at = 0.0

    def floor(self, errors: Sequence[float], since: float = 0.0) -> float | None:
        """The median error of the run's second half, if it has stopped falling."""
        if not self.active or not self.times or self.times[-1] < 4 * since:
            return None
        quarter, half = (bisect(self.times, self.times[-1] / k) for k in (4, 2))
        if half - quarter < 8:
            return None
        before, after = np.median(errors[quarter:half]), float(np.median(errors[half:]))
        return after if FLAT * before < after < before / FLAT**3 else None

    def stalled(self, errors: Sequence[float], passes: float, since: float) -> float | None:
        """The same, once that is certain."""
        if passes < self.settled_after or self.times[-1] < 1.2 * self._looked_at:
            return None
        self._looked_at = self.times[-1]
        return self.floor(errors, since)
