"""A quick share of `scripts/sweep`, and proof that its checks can fail."""

from dataclasses import replace

import common
import pytest
import sweep
from sweep_draws import CHOICES, draw

from lossnet.methods.catalogue import METHODS


@pytest.mark.parametrize("seed", range(3 * len(CHOICES)))
def test_a_draw(seed, monkeypatch):
    monkeypatch.setattr(sweep, "WORK", 0.3)
    case = draw(seed)
    assert sweep.check(case)[1] is None, case


def test_every_method_is_drawn():
    assert {draw(seed).options["method"] for seed in range(len(CHOICES))} == {"auto", *METHODS}


def drawn(**wanted):
    cases = map(draw, range(2000))
    return next(case for case in cases if wanted.items() <= case.options.items())


def test_a_far_answer_and_a_blow_up_are_noticed():
    case = replace(drawn(method="admm", problem="ridge", jitter=None), says_convex=True)
    case.options |= {"l2": 0.1, "fault": [], "tol": 1e-6}
    for name in ("l1", "bounds", "straggler_nodes", "slowdown"):
        case.options.pop(name, None)
    early = common.simulate(**case.options | {"max_units": 2})
    assert "converged at" in sweep.fault_in(case, replace(early, status="converged"))
    assert "rose" in sweep.fault_in(case, replace(early, error=1e12))
    assert "goes on to" in sweep.fault_in(
        case, replace(common.simulate(**case.options), status="stalled", floor=1.0)
    )
