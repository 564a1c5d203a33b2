"""--l1, --bounds and --prox."""

import json

import networkx as nx
import numpy as np
import pytest
from helpers import central, cli, dataset, design
from scipy import sparse
from scipy.optimize import lsq_linear
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression

import lossnet

METHODS = "relay", "admm", "nids", "extra"


def diabetes(**more):
    path, features, labels = dataset("diabetes")
    options = {"problem": "ridge", "data": path, "target": "target", "split": "sorted", "l2": 0}
    return options | {"graph": "cycle:4", "tol": 1e-14} | more, design(features), labels


def lasso(matrix, labels, l1):
    fit = Lasso(l1, tol=1e-14, max_iter=10**6).fit(matrix[:, :-1], labels)
    return np.append(fit.coef_, fit.intercept_)


def assert_is(result, optimum, within=1e-4):
    assert result.status == "converged", result.message
    assert result.x == pytest.approx(optimum, abs=within)
    assert ((result.x == 0) == (optimum == 0)).all() and (optimum == 0).any()


@pytest.mark.parametrize("method", METHODS)
def test_the_lasso_has_scikit_learns_objective_and_zeros(method):
    options, matrix, labels = diabetes(l1=2.0, method=method)
    result, optimum = lossnet.simulate(**options), lasso(matrix, labels, 2.0)
    assert_is(result, optimum)
    ours, theirs = (
        np.mean((matrix @ x - labels) ** 2) / 2 + 2 * abs(x[:-1]).sum() for x in (result.x, optimum)
    )
    assert abs(ours - theirs) < 1e-8 and result.loss == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold_exactly_and_spare_the_intercept(method):
    options, matrix, labels = diabetes(bounds=(0, 20), method=method)
    optimum = lsq_linear(matrix, labels, ([0] * 10 + [-np.inf], [20] * 10 + [np.inf]), "bvls").x
    assert_is(result := lossnet.simulate(**options), optimum)
    assert result.x[:-1].max() == 20 < result.x[-1]


def soft(z, step):
    return np.append(np.sign(z[:-1]) * np.maximum(abs(z[:-1]) - 2 * step, 0), z[-1])


@pytest.mark.parametrize("method", METHODS)
def test_a_users_prox(method):
    options, matrix, labels = diabetes(prox=soft, method=method)
    assert_is(lossnet.simulate(**options), lasso(matrix, labels, 2.0))


@pytest.mark.parametrize("method", ["relay", "admm"])
def test_l1_logistic_regression(method):
    path, features, labels = dataset("breast_cancer")
    matrix = design(features)[:, :-1]
    how = {"l1_ratio": 1, "solver": "liblinear", "tol": 1e-12, "max_iter": 10**5}
    fit = LogisticRegression(C=100 / len(labels), fit_intercept=False, **how).fit(matrix, labels)
    options = {"problem": "logistic", "data": path, "target": "target", "intercept": False}
    result = lossnet.simulate(**options, l1=0.01, l2=0, graph="cycle:4", method=method, tol=1e-14)
    assert_is(result, fit.coef_[0])


@pytest.mark.parametrize("method", ["relay", "admm"])
def test_wide_data(method):
    rng = np.random.default_rng(0)
    features = sparse.random(120, 2100, 0.02, "csr", random_state=rng)
    labels = features[:, :40] @ np.full(40, 3.0)
    fit = ElasticNet(0.012, l1_ratio=1 / 6, fit_intercept=False, tol=1e-14).fit(features, labels)
    options = {
        "problem": "ridge",
        "data": (features, labels),
        "intercept": False,
        "graph": "path:3",
    }
    result = lossnet.simulate(
        **options, standardize=False, l1=0.002, l2=0.01, method=method, tol=1e-14
    )
    assert_is(result, fit.coef_)


@pytest.mark.parametrize("method", ["relay", "admm"])
@pytest.mark.parametrize("back", ["", ",back=40"])
def test_the_survivors_of_a_crash_solve_the_lasso_of_their_rows(method, back):
    options, matrix, labels = diabetes(l1=2.0, method=method, fault=f"crash:node=3,at=3{back}")
    rows = np.argsort(labels, kind="stable")[: None if back else 332]
    assert_is(lossnet.simulate(**options), lasso(matrix[rows], labels[rows], 2.0))


@pytest.mark.parametrize(("method", "term"), [("relay", {"prox": soft}), ("admm", {"l1": 2.0})])
def test_on_sockets(method, term):
    options, matrix, labels = diabetes(**term, method=method, time_unit=0)
    assert_is(lossnet.run(**options), lasso(matrix, labels, 2.0))


CENTRES = np.random.default_rng(0).normal(size=(4, 6))


class Bowl:
    dim, sigma, L = 6, 1.0, 1.0

    def __init__(self, shard):
        self.centre = CENTRES[shard.index]

    def grad(self, x):
        return x - self.centre


@pytest.mark.parametrize("method", ["nids", "extra"])
def test_each_iterate_equals_the_matrix_form(method):
    lazy = np.eye(4) - nx.laplacian_matrix(nx.cycle_graph(4)).toarray() / 6
    step, old = 0.3, np.zeros((4, 6))
    z = old - step * (old - CENTRES)
    for rounds in range(1, 7):
        x = np.sign(z) * np.maximum(abs(z) - step * 1.2 / 4, 0)
        how = {"method": method, "step_size": step, "tol": 0, "max_units": rounds - 0.5}
        result = lossnet.simulate(problem=Bowl, graph="cycle:4", l1=1.2, **how)
        assert np.array([node.x for node in result.nodes]) == pytest.approx(x, abs=1e-13)
        change = step * (x - old)
        z = z - x + lazy @ (2 * x - old) - (lazy @ change if method == "nids" else change)
        old = x


def test_a_penalty_that_leaves_no_weight():
    options, _, _ = diabetes(l1=1e3, intercept=False)
    result = lossnet.simulate(**options)
    assert result.status == "converged" and not result.x.any()


def test_the_command_line_and_the_run_folder(tmp_path):
    (tmp_path / "term.py").write_text("def box(z, step):\n    return z.clip(-1, 1)\n")
    flags = "--problem", "ridge", "--data", dataset("diabetes")[0], "--target", "target"
    flags += "--graph", "path:3", "--no-intercept", "--tol", 1e-14, "--json"
    bounded = json.loads(cli("simulate", *flags, "--bounds", "-1,1").stdout)
    assert cli("simulate", *flags, "--prox", "term.py:box", "--out", "out").returncode == 0
    again = lossnet.simulate("out/experiment.toml")
    assert again.x == pytest.approx(bounded["x"], abs=1e-5) and abs(again.x).max() == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1": 1, "method": "cacdm"}, "cacdm takes no --l1.*admm"),
        ({"bounds": "0,1", "method": "dgd"}, "dgd takes no"),
        ({"l1": 1, "graph": "one-peer:4"}, "no method takes"),
        ({"bounds": "2,1"}, "no room"),
        ({"bounds": "1"}, "LOW,HIGH"),
        ({"l1": 1, "prox": soft}, "whole term"),
        ({"prox": lambda z, step: z[1:]}, "the prox returned shape"),
        ({"l1": 1, "measure": "local"}, "distance or gradient"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(lossnet.InputError, match=words):
        lossnet.simulate(**diabetes(l2=0.1)[0] | options)


@pytest.mark.parametrize("term", [{"l1": 2.0}, {"prox": soft}, {"l1": 2.0, "measure": "gradient"}])
@pytest.mark.parametrize("method", ["admm", "nids"])
def test_a_large_intercept_does_not_hide_wrong_weights(method, term):
    _, features, labels = dataset("diabetes")
    options = {"problem": "ridge", "data": (features, labels + 1e5), "graph": "cycle:4", "l2": 0}
    result = lossnet.simulate(**options, **term, method=method)
    assert_is(result, lasso(design(features), labels + 1e5, 2.0), within=1)


def test_nor_does_it_in_a_smooth_problem():
    _, features, labels = dataset("diabetes", 4)
    options = {"problem": "ridge", "data": (features, labels + 1e6), "graph": "cycle:4", "l2": 1e-3}
    result = lossnet.simulate(**options, method="nids", measure="distance")
    best = central("ridge", design(features), labels + 1e6, 1e-3)[:-1]
    assert result.converged and np.linalg.norm(result.x[:-1] - best) < 0.1 * np.linalg.norm(best)


@pytest.mark.parametrize("term", [{"l1": 2.0}, {"prox": soft}])
def test_a_run_goes_on_from_its_checkpoint(term):
    options = diabetes(**term, method="admm")[0]
    lossnet.simulate(**options, max_units=8, checkpoint="1min", out="out")
    resumed = lossnet.simulate(resume="out", max_units=9999)
    assert not [text for text in resumed.warnings if "checkpoint" in text]
    assert resumed.x.tolist() == lossnet.simulate(**options, max_units=9999).x.tolist()
