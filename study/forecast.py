"""What theory proves and what experience suggests about a plan, without running it."""

from math import log
from typing import Any

import numpy as np

from ..experiment.estimate import DEFAULT_TOL, estimate_units
from ..experiment.plan import Plan
from ..optim import bounds, rates
from ..optim.tuning import exchange_tuning, with_momentum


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
