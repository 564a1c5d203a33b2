"""Users' objectives and update rules."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import simulate
from helpers import EXAMPLES, assert_solved, design
from scipy.optimize import minimize
from scipy.special import huber

import lossnet

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")


def test_the_huber_example_and_its_certified_bound():
    data = EXAMPLES / "outliers.csv"
    result = lossnet.run(
        graph="cycle:4", problem=f"{EXAMPLES}/huber.py:Huber", data=data, target="y", tol=1e-12
    )
    frame = pd.read_csv(data)
    matrix, labels = design(frame[["a", "b"]].to_numpy()), frame.y.to_numpy()

    def loss(w):
        return huber(1.0, matrix @ w - labels).mean() + 0.05 * w @ w

    optimum = minimize(loss, np.zeros(3), jac="3-point", tol=1e-12).x
    assert_solved(result, optimum)
    errors = ((result.iterates - optimum) ** 2).sum(axis=(1, 2))
    assert result.error_is_bound and np.all(errors / errors[0] <= result.curve["error"] + 1e-15)


def test_the_rule_example_runs_on_both_drivers_and_beats_cdm():
    rule = f"{EXAMPLES}/overrelaxed.py:OverRelaxed"
    assert len((EXAMPLES / "overrelaxed.py").read_text().splitlines()) < 40
    assert_solved(
        lossnet.run(graph="cycle:6", method=rule, tol=1e-12, fault="drop:p=0.02"), [1 / 6]
    )
    assert (
        simulate(graph="cycle:20", method=rule).units_to_tol
        < simulate(graph="cycle:20", method="cdm").units_to_tol
    )


def test_even_a_random_rule_with_three_duals_keeps_the_answer():
    class Erratic(lossnet.UpdateRule):
        duals = 3

        def __init__(self):
            self.rng = np.random.default_rng(0)

        def step(self, gap, edge):
            return edge.descend(gap) * self.rng.integers(0, 2, gap.shape)

    assert_solved(simulate(graph="cycle:5", dim=4, method=Erratic, tol=1e-14), [0.2] * 4)


def bowl(**changes):
    """A factory of quadratics with curvatures 1 and 4, defined as a notebook would."""

    class Bowl:
        sigma, L, dim = 1.0, 4.0, 2

        def __init__(self, node):
            self.centre, self.calls = float(node.index), 0

        def grad(self, x):
            return np.array([1.0, 4.0]) * (x - self.centre)

    return type("Bowl", (Bowl,), changes)


def conjugate(self, dual):
    return self.centre + dual / [1.0, 4.0]


def test_python_objects_reach_the_workers_and_the_folder_repeats_them():
    from types import SimpleNamespace

    objectives = [bowl(grad_conjugate=conjugate)(SimpleNamespace(index=k)) for k in range(4)]
    for problem in (bowl(), objectives):
        result = lossnet.run(graph="cycle:4", problem=problem, tol=1e-12)
        assert_solved(result, [1.5, 1.5])
        assert_solved(lossnet.simulate(result.folder / "experiment.toml"), [1.5, 1.5])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"L": 3.0}, "L is too small"),
        ({"sigma": 1.5}, "sigma is too large"),
        ({"sigma": 0}, "0 < sigma <= L"),
        ({"L": None}, "needs the numbers sigma and L"),
        ({"grad": lambda self, x: np.zeros(3)}, r"shape \(3,\); expected shape \(2,\)"),
        ({"grad": lambda self, x: x * np.nan}, "NaN"),
        ({"grad": lambda self, x: 1 / 0}, r"(?s)node 0.*test_custom.py.*ZeroDivisionError"),
        ({"grad_conjugate": lambda self, dual: dual / 2}, "not the inverse"),
    ],
)
def test_wrong_objectives_are_caught_before_the_run(changes, cause):
    with pytest.raises(lossnet.InputError, match=cause):
        lossnet.run(graph="cycle:3", problem=bowl(**changes), method="cacdm")
    assert not Path("runs").exists()


def test_a_rule_that_would_leak_is_refused():
    leaky = type(
        "Leaky", (lossnet.UpdateRule,), {"mix": lambda self, duals, elapsed: [0.9 * duals[0]]}
    )
    with pytest.raises(lossnet.InputError, match="changes the sum"):
        lossnet.run(method=leaky)


@pytest.mark.parametrize("driver", [lossnet.run, lossnet.simulate])
def test_an_exception_names_the_node_and_shows_the_users_line(driver):
    def fragile(self, dual):
        self.calls += 1
        if self.centre == 2 and self.calls > 60:
            raise RuntimeError("worn out")
        return conjugate(self, dual)

    result = driver(graph="cycle:4", problem=bowl(grad_conjugate=fragile), tol=0)
    assert result.status == "failed"
    assert "node 2" in result.message and 'raise RuntimeError("worn out")' in result.message


def test_a_slow_objective_stalls_no_other_agent():
    def sluggish(self, dual):
        time.sleep(0.05 if self.centre == 0 else 0)
        return conjugate(self, dual)

    result = lossnet.run(
        graph="path:6",
        problem=bowl(grad_conjugate=sluggish),
        workers=1,
        method="cdm",
        time_unit="2ms",
        tol=0,
        max_units=600,
        trace=600,
    )
    trace = pd.read_csv(result.folder / "trace.csv")
    slow, others = trace.query("node == 0 and end - start > 20"), trace.query("node > 2")
    # Whole exchanges of other agents lie inside those of the slow one.
    inside = [
        ((others.start > s + 5) & (others.end < e - 5)).any()
        for s, e in zip(slow.start, slow.end, strict=True)
    ]
    assert np.mean(inside) > 0.5
