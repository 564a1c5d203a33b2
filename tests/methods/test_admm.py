"""Small versions of the problems that the field runs: unlike nodes, weak penalties, wide rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from common import simulate
from helpers import EXAMPLES, assert_solved, central, one_hot

import lossnet

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")
RAW = {"standardize": False, "intercept": False, "measure": "distance", "tol": 1e-12}


@pytest.mark.parametrize("split", ["even", "dirichlet:0.3", "sorted"])
@pytest.mark.parametrize(("method", "l2"), [("auto", 1e-4), ("auto", 1e-6), ("sync-admm", 1e-4)])
def test_one_hot_rows_on_unlike_nodes(split, method, l2):
    features, labels = one_hot()
    result = simulate(
        graph="cycle:8",
        problem="logistic",
        data=(features, labels),
        l2=l2,
        split=split,
        method=method,
        **RAW,
    )
    assert_solved(result, central("logistic", features, labels, l2))
    assert (result.method, result.step) == (method.replace("auto", "admm"), "matrix")
    assert result.assisted == [] and result.passes < 1500 and 3 < result.hessians < 20


def test_a_soft_path_between_two_stiff_nodes_is_tightened(monkeypatch):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(80, 2)) * np.repeat([1.0] + [0.0] * 6 + [1.0], 10)[:, None]
    labels = rng.normal(size=80)
    options = {
        "graph": "path:8",
        "problem": "ridge",
        "l2": 1e-4,
        "method": "admm",
        "split": "column:3",
        "max_units": 1500,
    }
    data = np.column_stack([features, np.arange(80) // 10]), labels
    assert_solved(simulate(data=data, **options, **RAW), central("ridge", features, labels, 1e-4))
    monkeypatch.setattr("lossnet.methods.admm.MOST_BOOST", 1.0)
    assert simulate(data=data, **options, **RAW).status == "timeout"


def test_softmax_with_one_class_at_each_node_shares_a_matrix():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 5
    features = np.abs(rng.normal(size=(5, 40))[labels] + rng.normal(size=(400, 40)))
    result = simulate(
        graph="cycle:5",
        problem="multinomial",
        data=(features, labels),
        l2=1e-2,
        split="sorted",
        **RAW,
    )
    assert result.step == "shared matrix"
    assert_solved(result, central("multinomial", features, labels, 1e-2))


@pytest.mark.parametrize("driver", [lossnet.run, lossnet.simulate])
@pytest.mark.parametrize("problem", ["ridge", "logistic"])
def test_wide_sparse_rows_take_the_diagonal(driver, problem):
    features = sp.random_array((120, 2500), density=0.01, format="csr", random_state=0)
    labels = np.sign(features @ np.random.default_rng(0).normal(size=2500))
    result = driver(
        graph="cycle:4",
        problem=problem,
        data=(features, labels),
        l2=1e-2,
        split="sorted",
        time_unit=0,
        **RAW,
    )
    assert (result.method, result.step, result.hessians) == ("admm", "diagonal", 0)
    assert_solved(result, central(problem, features.toarray(), labels, 1e-2))
    assert lossnet.simulate(result.folder / "experiment.toml").x == pytest.approx(
        result.x, abs=1e-5
    )


@pytest.mark.parametrize(("dim", "form"), [(3, "matrix"), (40, "diagonal")])
def test_an_objective_that_gives_only_its_gradient(dim, form):
    class Bowl:
        sigma, L = 1.0, 9.0

        def __init__(self, node):
            self.centre, self.bends = node.index, np.linspace(1, 9, node.dim)

        def grad(self, x):
            return self.bends * (x - self.centre)

    result = simulate(graph="path:5", problem=Bowl, dim=dim, method="admm", tol=1e-12)
    assert (result.step, result.error_is_bound) == (form, True)
    assert_solved(result, [2.0] * dim)


def test_an_objective_with_no_gradient_is_refused():
    only = type("Only", (), {"sigma": 1, "L": 1, "grad_conjugate": lambda self, dual: dual})
    with pytest.raises(lossnet.InputError, match=r"admm needs an objective with grad\(x\)"):
        simulate(problem=lambda node: only(), method="admm")


@pytest.mark.parametrize("method", ["admm", "sync-admm"])
def test_a_single_node_solves_its_own_problem(method):
    features, labels = one_hot()
    result = simulate(
        graph="path:1", problem="logistic", data=(features, labels), method=method, **RAW
    )
    assert_solved(result, central("logistic", features, labels))


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"problem": "average"}, "cacdm"),
        ({"problem": "ridge"}, "cacdm"),
        ({"problem": f"{EXAMPLES}/huber.py:Huber", "target": "last"}, "cacdm"),
        ({"problem": "logistic"}, "admm"),
        ({"problem": "multinomial"}, "admm"),
        ({"problem": "logistic", "rates": "tuned"}, "cacdm"),
        ({"problem": "logistic", "momentum": 0.5}, "cacdm"),
    ],
)
def test_what_auto_runs(options, method):
    result = lossnet.simulate(
        graph="path:2", data=np.column_stack(one_hot()), max_units=3, **options
    )
    assert result.method == method
    assert lossnet.simulate(result.folder / "experiment.toml").method == method


@pytest.mark.parametrize("method", ["cdm", "cacdm"])
def test_a_curvature_step_that_overshoots_falls_back(method, monkeypatch):
    features, labels = one_hot()
    # Hessians far too large stand in for those of a point where the nodes no longer are.
    real = lossnet.experiment.plan.Plan.facts_at
    monkeypatch.setattr(
        "lossnet.experiment.plan.Plan.facts_at",
        lambda self, x, trust: real(self, x, 3000 * bool(trust)),
    )
    result = simulate(
        graph="cycle:4",
        problem="logistic",
        data=(features, labels),
        split="sorted",
        method=method,
        **RAW,
    )
    assert_solved(result, central("logistic", features, labels))
    assert "started over with the scalar one" in result.warnings[-1]
    assert result.assisted[0] == "Hessians" and "a smaller step" in result.assisted


def test_exchanges_that_end_almost_together_serve_one_step():
    """Real clocks never tie, and the simulator's figure must not rest on ties."""
    options = {"graph": "cycle:16", "method": "admm", "tol": 1e-10}
    tied, apart = (simulate(**options, jitter=jitter) for jitter in (None, "uniform:0.002"))
    assert (apart.units_to_tol, apart.passes) == pytest.approx(
        (tied.units_to_tol, tied.passes), rel=0.05
    )
