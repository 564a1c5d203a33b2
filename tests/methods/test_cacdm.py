"""CACDM's state against the paper's two duals, written out."""

import numpy as np
import pytest
from scipy.linalg import expm

from lossnet.methods.base import Neighbour, Node
from lossnet.methods.cacdm import CACDM
from lossnet.optim.objectives import Average


@pytest.mark.parametrize("longest", [0.1, 30.0, 1e4])
def test_it_follows_the_two_duals_and_changes_nothing_that_it_gave_out(longest):
    rng, edge, zero = np.random.default_rng(0), Neighbour(1, 1.0), np.zeros(3)
    method = CACDM(Node(0, "0", Average(np.ones(3), 1.0), zero, [edge]))
    method.start()
    method.tune({"eta": 0.7})
    duals, given = np.zeros((2, 3)), []
    for _ in range(100):
        elapsed, step = rng.uniform(0, longest), rng.normal(size=3)
        sign, lead = rng.choice([-1.0, 1.0]), rng.uniform(1, 50)
        duals = expm(0.7 * elapsed * np.array([[-1, 1], [1, -1]])) @ duals
        assert method.dual_after(elapsed) == pytest.approx(duals[0], abs=1e-6)
        method.advance(elapsed)
        method.apply(edge, None, step, (1.0, lead), sign)
        duals += sign * np.outer([1, lead], step)
        given += [(method.task(edge), duals[0].copy()), (method.conserved(), duals.mean(axis=0))]
    for vector, wanted in given:
        assert vector == pytest.approx(wanted, abs=1e-6)
    assert not zero.any()
