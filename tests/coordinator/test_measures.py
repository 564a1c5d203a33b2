"""Errors, costs and scores, each against a calculation of the test's own."""

import json

import numpy as np
import pandas as pd
import pytest
from common import simulate
from helpers import assert_solved, central, cli, design, one_hot
from sklearn.metrics import log_loss

import lossnet
from lossnet.protocol import messages

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")
X, Y = one_hot()
CASE = {"graph": "cycle:4", "problem": "logistic", "data": (X, Y), "split": "sorted", "l2": 0.01}


def estimates(result):
    return np.array([node.x for node in result.nodes])


def gradient(w):
    return 0.01 * w - design(X).T @ (Y / (1 + np.exp(Y * (design(X) @ w)))) / len(Y)


@pytest.mark.parametrize("method", ["admm", "cdm"])
@pytest.mark.parametrize("measure", ["local", "distance", "gradient"])
def test_each_measure_is_what_the_docs_say_for_any_method(measure, method):
    result = simulate(**CASE, method=method, measure=measure, tol=0, max_units=12)
    x, best = estimates(result), central("logistic", design(X), Y, 0.01)
    if measure == "gradient":
        slope = np.sum(gradient(result.x) ** 2) / np.sum(gradient(0 * best) ** 2)
        wanted = slope + np.sum((x - result.x) ** 2) / np.sum(x**2)
    elif measure == "distance":
        wanted = np.sum((x - best) ** 2) / (4 * best @ best)
    else:
        optima = estimates(simulate(**CASE, method="cdm", max_units=1e-9))
        wanted = np.sum((x - best) ** 2) / np.sum((optima - best) ** 2)
    assert (result.measure, result.error) == (measure, pytest.approx(wanted, rel=1e-6))


@pytest.mark.parametrize("method", ["admm", "cdm", "sync"])
def test_passes_count_the_methods_gradients_and_not_the_measuring(method):
    calls = []

    class Counted:
        sigma, L = 1.0, 2.0

        def __init__(self, node):
            self.centre = node.index

        def grad(self, x):
            calls.append(1)
            return 1.5 * (x - self.centre)

    results = [
        simulate(graph="cycle:4", problem=Counted, method=method, measure=m, tol=0, max_units=20)
        for m in ("local", "gradient")
    ]
    assert results[0].passes == results[1].passes >= results[0].exchanges / 8 > 0
    assert np.all(np.diff(results[0].curve["passes"]) >= 0)


def test_a_round_of_gossip_costs_a_pass_and_a_frame_on_each_edge_end():
    frame = len(messages.encode((messages.ROUND, 0, 1.0, np.ones(5))))
    for driver in (lossnet.simulate, lossnet.run):
        result = driver(graph="cycle:4", dim=5, method="sync", tol=1e-9)
        assert (result.passes, result.bytes) == (result.exchanges / 4, result.messages * frame)
        assert pd.read_csv(result.folder / "curve.csv").bytes.iloc[-1] == result.bytes


@pytest.mark.parametrize("count", [0, 127, 128, 255, 256, 65535, 65536])
def test_the_simulator_counts_the_bytes_of_real_frames(count):
    several = np.ones(3), np.ones((200, 2)), 1.0
    for message in (
        (messages.REQUEST, count, 1.0, None),
        messages.REFUSAL,
        (messages.OFFER, count, 1.0, 2.0),
        (messages.COMMIT, count, (1.0, 2.0), np.ones(3)),
        (messages.LEDGER, count, 1, several),
    ):
        frame = messages.encode(message)
        assert messages.frame_size(message) == len(
            frame if isinstance(frame, bytes) else b"".join(frame)
        )


def test_loss_and_accuracy_are_the_worst_nodes():
    held, truth = one_hot(100, seed=1)
    result = lossnet.simulate(**CASE, test=(held, truth), tol=0, max_units=3)
    scaled = np.column_stack([(held - X.mean(axis=0)) / X.std(axis=0), np.ones(100)])
    x = estimates(result)
    losses = [log_loss(Y, 1 / (1 + np.exp(-design(X) @ w))) + 0.005 * w @ w for w in x]
    shares = [np.mean(np.sign(scaled @ w) == truth) for w in x]
    assert min(losses) < max(losses) == pytest.approx(result.loss)
    assert min(shares) == pytest.approx(result.accuracy)
    assert result.test_loss == pytest.approx(
        max(log_loss(truth, 1 / (1 + np.exp(-scaled @ w))) for w in x)
    )
    assert lossnet.load(result.folder).curve["accuracy"][-1] == result.accuracy
    assert lossnet.simulate(result.folder / "experiment.toml").accuracy == result.accuracy


def test_a_share_is_kept_from_training():
    features = np.eye(40)
    result = simulate(
        graph="path:2",
        problem="ridge",
        data=(features, np.ones(40)),
        test="25%",
        standardize=False,
        intercept=False,
        tol=1e-14,
    )
    assert (np.abs(result.x) < 1e-6).sum() == 10
    assert (result.test_loss, result.accuracy) == (pytest.approx(0.5), None)


@pytest.mark.parametrize(
    ("test", "cause"),
    [
        ((X, 2 * Y), "not among the classes"),
        ((X[:, :5], Y), "differ in their columns"),
        ("100%", "between 0 and 1"),
    ],
)
def test_rows_that_cannot_be_scored_are_refused(test, cause):
    with pytest.raises(lossnet.InputError, match=cause):
        simulate(**CASE, test=test)


@pytest.mark.parametrize("measure", ["local", "distance", "gradient"])
def test_admm_on_data_that_stays_with_the_workers(measure):
    frame = pd.DataFrame(X).add_prefix("f").assign(y=Y)
    for node in range(3):
        frame[node::3].to_csv(f"{node}.csv", index=False)
    frame.to_csv("test.csv", index=False)
    flags = (
        "--problem logistic --data {node}.csv --target y --local-data --test test.csv --time-unit 0"
    )
    done = cli(
        "run",
        "--graph",
        "path:3",
        *flags.split(),
        "--measure",
        measure,
        "--tol",
        1e-14,
        "--out",
        "out",
        "--json",
    )
    assert json.loads(done.stdout)["method"] == "admm"
    result, best = lossnet.load("out"), central("logistic", design(X), Y)
    assert_solved(result, best)
    assert (result.loss, result.accuracy) == (None, np.mean(np.sign(design(X) @ best) == Y))


@pytest.mark.parametrize("method", ["admm", "cdm"])
def test_nodes_that_share_an_optimum_are_not_measured_against_the_solvers_error(method):
    rows = np.array([[-0.40356117, -0.1572548], [-1.9241376, -0.21660356]])
    rows = np.vstack([rows, [[-0.45383834, 0.6106802], [2.1620907, 1.0756949]]])
    labels = np.array([-1.0, -1, 1, 1])
    a, b = np.tile(rows, (3, 1)).T
    data = {"a": a, "b": b, "y": np.tile(labels, 3), "node": np.repeat(range(3), 4)}
    result = simulate(
        graph="path:3", problem="logistic", data=data, split="column:node", standardize=False,
        intercept=False, l2=1e-6, method=method, tol=1e-10, max_units=2000,
    )  # fmt: skip
    assert result.status == "converged"
    assert_solved(result, central("logistic", rows, labels, 1e-6), within=1e-4)
