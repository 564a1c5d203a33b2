"""Sparse and wide tables, and images."""

import gzip
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from common import simulate
from helpers import assert_solved, central, cli, design
from sklearn.datasets import dump_svmlight_file

import lossnet
from lossnet.experiment.options import gather
from lossnet.experiment.plan import make_plan
from lossnet.optim.features import Dense, Sparse

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 6)) * (RNG.random((90, 6)) < 0.3)
X[:, 2] = 1e6 + RNG.normal(size=90)
Y = np.argmax(design(X)[:, :3] + RNG.normal(size=(90, 3)), axis=1)


def test_sparse_products_match_dense_ones():
    shift, weights = RNG.normal(size=5), RNG.random((90, 2))
    part = np.delete(X, 2, axis=1)
    ours, plain = Sparse(sp.csr_array(part), shift), Dense(part - shift)
    for name, given in (
        ("times", shift),
        ("back", weights),
        ("gram", weights[:, 0]),
        ("squares", weights),
    ):
        np.testing.assert_allclose(getattr(ours, name)(given), getattr(plain, name)(given))
    wide = RNG.random((50, 600))
    assert 1 <= Dense(wide).largest() / np.linalg.norm(wide, 2) ** 2 < 1.01


@pytest.mark.parametrize("method", ["admm", "cacdm"])
@pytest.mark.parametrize("form", ["csr", "coo", "libsvm", "npz", "parts"])
def test_sparse_rows_are_standardized_like_dense_ones(form, method):
    dump_svmlight_file(X, Y, "d.svm")
    sp.save_npz("d.npz", sp.csc_matrix(np.column_stack([X, Y])))
    for node in range(3):
        dump_svmlight_file(X[node::3], Y[node::3], f"{node}.svm")
    data = {
        "csr": (sp.csr_array(X), Y),
        "coo": (sp.coo_matrix(X), Y),
        "libsvm": "d.svm",
        "npz": "d.npz",
        "parts": "{node}.svm",
    }[form]
    result = simulate(graph="path:3", problem="multinomial", data=data, method=method, tol=1e-14)
    assert_solved(result, central("multinomial", design(X), Y))


def test_a_million_features_stay_sparse_and_the_folder_small():
    places = RNG.integers(0, 1_000_000, (40, 5))
    places[0, 0] = 999_999
    lines = [
        f"{k % 2} " + " ".join(f"{p + 1}:1" for p in sorted(row)) for k, row in enumerate(places)
    ]
    Path("wide.svm").write_text("\n".join(lines))
    options = {"graph": "path:2", "problem": "logistic", "data": "wide.svm"}
    plan = make_plan(gather(None, options))
    assert sum(len(recipe.sparse.values) for recipe in plan.problem.recipes) == 200
    done = cli(
        "simulate",
        *(f"--{k}={v}" for k, v in options.items()),
        "--max-units=8",
        "--out=out",
        "--json",
    )
    printed, result = json.loads(done.stdout), lossnet.load("out")
    assert (printed["method"], printed["measure"], printed["x"]) == ("admm", "gradient", None)
    assert len(done.stdout) < 5000 and sum(f.stat().st_size for f in Path("out").iterdir()) < 80e6
    assert result.x.shape == result.nodes[1].x.shape == (1_000_001,)
    slopes = np.load("out/coefficients.npy")[:-1, 0]
    assert np.array_equal(slopes[places].sum(axis=1) > 0, np.arange(40) % 2 == 1)


def test_a_users_objective_gets_sparse_rows_only_if_it_asks():
    class Least:
        sigma, L = 0.1, 10.0

        def __init__(self, node):
            assert sp.issparse(node.X) == getattr(self, "sparse", False)
            self.X, self.y = node.X, node.y

        def grad(self, w):
            return self.X.T @ (self.X @ w - self.y) / 90 + 0.1 * w

    part = np.delete(X, 2, axis=1)
    for problem in (Least, type("Asks", (Least,), {"sparse": True})):
        result = simulate(
            graph="path:2",
            problem=problem,
            data=(sp.csr_array(part), Y),
            standardize=False,
            tol=1e-14,
        )
        assert_solved(result, central("ridge", np.column_stack([part, np.ones(90)]), Y, 0.2))


def idx(name, array):
    header = struct.pack(f">2xBB{array.ndim}I", 8, array.ndim, *array.shape)
    Path(name).write_bytes(gzip.compress(header + array.astype("u1").tobytes()))


def test_images_find_their_labels_and_are_divided_by_255():
    images = RNG.integers(0, 256, (90, 2, 3))
    for part in ("train", "t10k"):
        idx(f"{part}-images-idx3-ubyte.gz", images)
        idx(f"{part}-labels-idx1-ubyte.gz", Y)
    options = {
        "graph": "path:3",
        "problem": "multinomial",
        "standardize": False,
        "intercept": False,
        "tol": 1e-14,
    }
    result = simulate(
        **options, data="train-images-idx3-ubyte.gz", test="t10k-images-idx3-ubyte.gz"
    )
    rows = images.reshape(90, 6) / 255
    assert_solved(result, best := central("multinomial", rows, Y))
    assert result.accuracy == np.mean((rows @ best.reshape(6, 3)).argmax(axis=1) == Y)
    idx("pictures.gz", images), idx("short.gz", Y[:5])
    for target, cause in ((None, "no file of labels"), ("short.gz", "5 labels.*90 rows")):
        with pytest.raises(lossnet.InputError, match=cause):
            simulate(**options, data="pictures.gz", target=target)


def test_what_cannot_fit_is_refused_with_the_memory_that_it_needs(monkeypatch):
    monkeypatch.setattr("lossnet.inputs.memory.memory", lambda: 2e9)
    monkeypatch.setattr("subprocess.Popen", None)
    data = sp.random_array((50, 200_000), density=1e-4, random_state=0), np.arange(50) % 2
    with pytest.raises(
        lossnet.InputError, match=r"admm on 30 nodes.*about 1\d.\d GB.*here is 2 GB"
    ):
        lossnet.run(graph="complete:30", problem="logistic", data=data)
