"""Notice a run that stays far above its start, long before it would count as diverged."""

from math import inf

from ...experiment.plan import Plan

FAR = 100.0  # times the starting error
FEWEST_SAMPLES = 10

_REMEDIES = {
    "penalty": "a larger --penalty, such as 10",
    "momentum": "a lower --momentum",
    "step_size": "a lower --step-size",
}


def remedies(plan: Plan) -> str:
    tunable, options = plan.method.tunable, plan.options
    found = [_REMEDIES[tunable[0]]] if tunable and tunable[0] in _REMEDIES else []
    if plan.problem.kind not in ("average", "custom"):
        found += ["a larger --l2"] + ["standardized features"] * (not options.standardize)
    return ", ".join(found) + ", or " * bool(found) + "another --method"


class WanderWatch:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.start: float | None = None
        self.said = False
        self._since, self._samples = inf, 0

    def is_far(self, error: float) -> bool:
        # An error of 1 is that of the usual starts, which nodes may pass on their way.
        return self.start is not None and error > FAR * max(self.start, 1.0)

    def warning(self, now: float, error: float) -> str | None:
        """Once, when the error has been far up for the last third of the run."""
        if self.start is None:
            self.start = error
        if self.said or not self.is_far(error):
            self._since, self._samples = inf, 0
            return None
        self._since, self._samples = min(self._since, now), self._samples + 1
        if self._samples < FEWEST_SAMPLES or now < 1.5 * self._since:
            return None
        self.said = True
        return (
            f"the error has risen from {self.start:.2g} at the start to {error:.2g}; "
            f"if it stays there, try {remedies(self.plan)}"
        )
