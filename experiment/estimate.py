"""How long a plan should take, and what would shorten it."""

from math import log, log1p, sqrt

import numpy as np

from ..optim.objectives import minimise_sum
from .plan import Plan

DEFAULT_TOL = 1e-6  # stands in for --tol 0


def _slack(plan: Plan) -> float:
    """How much milder the curvature at the optimum is than the bound L."""
    problem = plan.problem
    if problem.kind == "average" or not problem.solvable or plan.step == "curvature":
        return 1.0
    if problem.dim > 300:
        return 1.0
    best = minimise_sum(problem.objectives)
    total = sum((f.hessian(best) for f in problem.objectives), np.zeros((problem.dim,) * 2))
    return float(problem.smoothness.sum() / np.linalg.eigvalsh(total)[-1])


def _damped_rate(mu: float, eta: float, lead: float) -> float:
    """The decay of a mode under u' = η(v − u) − μu, v' = η(u − v) − lead·μu."""
    half, product = eta + mu / 2, eta * mu * (1 + lead)
    return half if half**2 <= product else product / (half + sqrt(half**2 - product))


def estimate_units(plan: Plan) -> float:
    """The time to `--tol`, from the decay of the slowest mode. Faults are left out."""
    graph, tuning = plan.network.spectrum, plan.tuning.damped(min(plan.options.momentum, 1))
    if not len(tuning.delay):
        return 0.0
    folds = max(1.0, log(min(1, 2 / graph.n) / (plan.options.tol or DEFAULT_TOL)))
    mu = plan.steps.convexity(tuning.expected * tuning.share) * _slack(plan)
    if plan.family == "sync":
        period = float(tuning.delay.max())
        step = min(mu * period, 0.99)
        if rho := tuning.constants.get("chebyshev"):
            decay = log((1 + sqrt(1 - rho**2)) / rho)
        elif tuning.constants.get("nesterov"):
            decay = _damped_rate(step, 1 - sqrt(tuning.constants["nesterov"]), 1 / sqrt(step))
        else:
            decay = -log1p(-step)
        return period * max(1.0, folds / (2 * decay))
    rate = 2 * mu
    if plan.accelerated and tuning.eta:
        rate = 2 * _damped_rate(mu, tuning.eta, float(tuning.lead.mean()))
    # Whatever the gap, a node must wait for its own exchanges.
    return folds / min(rate, float(graph.at_nodes(tuning.expected).min()))


def advice(plan: Plan) -> str:
    """What would make this experiment end sooner."""
    options, problem = plan.options, plan.problem
    ways = []
    if not plan.accelerated:
        ways.append("--method sync-accelerated" if plan.family == "sync" else "--method cacdm")
    if plan.family == "rlnm" and options.rates == "paper":
        ways.append("--rates tuned")
    if problem.kind == "ridge" and plan.step == "scalar" and problem.solvable:
        ways.append("--step curvature")
    if (problem.smoothness / problem.sigma).max() > 100 and plan.step == "scalar":
        ways.append("a larger --l2")
    return ", ".join([*ways, "a larger --tol", "a longer --timeout, or `lossnet simulate`"])
