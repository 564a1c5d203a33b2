"""`converged` is near the answer under every measure, and `stalled` is flat."""

import numpy as np
import pytest
from common import simulate
from helpers import central
from sklearn.metrics import log_loss

import lossnet

RNG = np.random.default_rng(1)
SIGNAL = RNG.normal(size=240)
LABELS = np.sign(SIGNAL + 0.5 * RNG.normal(size=240))
# The first column is huge and says nothing, so it makes up nearly all of the first gradient.
STIFF = np.column_stack([RNG.uniform(2e4, 9e4, 240), SIGNAL])
RAW = {"graph": "cycle:4", "problem": "logistic", "standardize": False, "intercept": False}


def loss(features, labels, w, l2):
    return log_loss(labels, 1 / (1 + np.exp(-features @ w))) + l2 / 2 * w @ w


def test_a_small_gradient_along_a_stiff_column_is_not_the_answer():
    options = RAW | {"data": (STIFF, LABELS), "measure": "gradient", "max_units": 400}
    best = central("logistic", STIFF, LABELS)
    slow = simulate(**options, method="nids")
    assert slow.error < 1e-6 and slow.loss > 1.2 * loss(STIFF, LABELS, best, 0.1)
    assert slow.status == "timeout" and "not near the answer" in slow.message
    quick = simulate(**options, method="admm")
    assert quick.converged and quick.x == pytest.approx(best, abs=0.01 * np.linalg.norm(best))


@pytest.mark.parametrize("states_constants", [True, False])
def test_the_same_holds_for_an_objective_of_ones_own(states_constants):
    class Valley:
        def __init__(self, node):
            self.bends = np.array([1e6, 1.0])
            if states_constants:
                self.sigma, self.L = 1.0, 1e6

        def grad(self, x):
            return self.bends * (x - [1.0, 50.0])

    result = simulate(
        graph="path:3", problem=Valley, dim=2, method="nids", measure="gradient", max_units=300
    )
    assert result.error < 1e-6 and result.x[1] < 1
    assert result.status == "timeout" and "not near the answer" in result.message


def test_the_default_measure_on_wide_rows_goes_on_until_x_is_near():
    rng = np.random.default_rng(0)
    features = np.zeros((48, 2100))
    features[:, :60] = rng.normal(size=(48, 60)) + 3
    labels = np.sign(np.arange(48) % 4 - 0.5)
    result = simulate(**RAW, data=(features, labels), l2=0.03, method="nids", tol=1e-4)
    best = central("logistic", features[:, :60], labels, 0.03)
    assert (result.status, result.measure) == ("converged", "gradient")
    assert "was not enough" in result.warnings[0]
    assert np.linalg.norm(result.x[:60] - best) < 0.1 * np.linalg.norm(best)


class TwoWells:
    def __init__(self, node):
        pass

    def grad(self, x):
        return x**3 - x


def test_a_start_that_is_stationary_is_refused():
    with pytest.raises(lossnet.InputError, match=r"start is a stationary point.*`start`"):
        simulate(graph="path:3", problem=TwoWells)


def test_without_convexity_the_result_claims_a_stationary_point_and_no_more():
    moved = type("Moved", (TwoWells,), {"start": [0.3]})
    result = simulate(graph="path:3", problem=moved, tol=1e-10)
    assert result.converged and result.x == pytest.approx([1.0], abs=1e-4)
    assert "stationary" in result.message


def test_a_run_is_not_stalled_before_its_stragglers_have_had_their_say():
    result = simulate(graph="cycle:6", straggler_nodes=[3], slowdown=60, method="ad-psgd")
    assert result.status == "stalled" and result.units > 20 * 60


def test_a_plateau_that_a_straggler_ends_is_no_floor():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(120, 2))
    options = {"graph": "cycle:4", "problem": "ridge", "data": (features, features @ [3.0, 1.0])}
    options |= {"split": "sorted", "straggler_nodes": [0], "method": "asy-sonata", "batch": 8}
    result = simulate(**options, max_units=6000)
    errors = result.curve["error"]
    assert result.status == "timeout" and "stall" not in result.message
    assert errors[-1] < 0.9 * np.median(errors[result.curve["units"] < 100])


def test_a_far_start_does_not_widen_what_counts_as_near():
    class Far:
        dim, sigma, L, start = 2, 0.01, 1.0, np.array([500.0, 800.0])

        def __init__(self, node):
            self.centre = 2.0 + node.index

        def grad(self, x):
            return np.array([1, 0.01]) * (x - self.centre)

    result = simulate(graph="path:3", problem=Far, method="nids", measure="gradient")
    assert result.converged and result.x == pytest.approx([3, 3], abs=0.05)


def test_a_bound_that_starts_high_is_no_divergence():
    class Stiff:
        dim, sigma, L = 2, 1e-6, 1e5

        def __init__(self, node):
            self.centre = np.array([1.0, -2.0]) * node.index

        def grad_conjugate(self, dual):
            return self.centre + dual / [1e-6, 1e5]

    result = simulate(graph="path:3", problem=Stiff, method="cacdm", max_units=20)
    assert result.curve["error"][0] > 1e19 and (result.status, result.backoffs) == ("timeout", 0)
