"""What theory proves and what experience suggests about a plan, without running it."""

from math import log, log1p, sqrt
from typing import Any

import numpy as np

from ..optim import bounds, rates
from ..optim.objectives import minimise_sum
from ..optim.tuning import exchange_tuning, with_momentum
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


def forecast(plan: Plan) -> dict[str, Any]:
    """What `lossnet plan` prints. `proved` holds theorems, and `estimated` does not."""
    network, problem, tuning, options = plan.network, plan.problem, plan.tuning, plan.options
    graph, delay = network.spectrum, network.delay
    kappa = float(problem.smoothness.max() / problem.sigma.min())
    tol = options.tol or DEFAULT_TOL
    facts: dict[str, Any] = {
        "nodes": graph.n,
        "edges": len(delay),
        "stragglers": [network.names[k] for k in network.stragglers],
        "method": plan.method,
        "rates": options.rates,
        "step": plan.step,
        "tol": tol,
        "kappa": kappa,
        "estimated": {"units_to_tol": estimate_units(plan), "exchanges_per_unit": 0.0},
    }
    if options.time_unit and not isinstance(options.time_unit, str):
        facts["estimated"]["time_to_tol"] = facts["estimated"]["units_to_tol"] * options.time_unit
    if not len(delay):
        return facts
    paper = rates.paper_rates(graph, delay)
    ppp = exchange_tuning(plan.steps, delay, 1 / delay, 1 / delay)
    ppp = with_momentum(ppp, plan.steps.scalar(), 1 / delay, as_printed=True)
    ppp_gap = graph.gap(1 / delay)[0]
    per_exchange = bounds.theorem_3_rate(graph, paper, options.epsilon, kappa)
    gap, mode = graph.gap(tuning.expected)
    strain = tuning.expected * (mode[graph.i] - mode[graph.j]) ** 2
    momentum = plan.accelerated and plan.family != "sync"
    facts["estimated"]["exchanges_per_unit"] = float(tuning.expected.sum())
    return facts | {
        "attempt_rates": {"min": float(tuning.rate.min()), "max": float(tuning.rate.max())},
        "gaps": {
            "sync": graph.gap(1 / (1 + graph.degree))[0] / float(delay.max()),
            "ppp": ppp_gap,
            "rlnm": graph.gap(paper)[0],
            "achieved": gap,
        },
        "eta": tuning.eta if momentum else None,
        "beta": float((tuning.lead / tuning.s).max()) if momentum else None,
        "proved": {
            "theorem_1_units": max(0, log(bounds.theorem_1(ppp_gap, kappa, 0) / tol))
            * 2
            * kappa
            / ppp_gap,
            "theorem_2_units": max(0, log(bounds.theorem_2(ppp.eta, kappa, 0) / tol)) / ppp.eta,
            "theorem_2_eta": ppp.eta,
            "theorem_3_exchanges": max(0, log(kappa / tol)) / per_exchange,
        },
        "bottlenecks": [
            {
                "edge": [network.names[end] for end in network.edges[k]],
                "delay": float(delay[k]),
                "rate": float(tuning.expected[k]),
                "share": float(strain[k] / strain.sum()),
            }
            for k in np.argsort(-strain)[:5]
        ],
    }
