"""Independent solvers, and ways to drive the command line."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, Ridge

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
LOSSNET = [sys.executable, "-m", "lossnet"]


def dataset(name, columns=None):
    """Save one of scikit-learn's tables as CSV. Return its path, features and labels."""
    features, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    features = features[:, :columns]
    frame = pd.DataFrame(features).add_prefix("f").assign(target=labels)
    frame.to_csv(f"{name}.csv", index=False)
    return f"{name}.csv", features, labels


def design(features):
    scaled = (features - features.mean(axis=0)) / features.std(axis=0)
    return np.column_stack([scaled, np.ones(len(scaled))])


def central(problem, matrix, labels, l2=0.1):
    if problem == "ridge":
        return Ridge(l2 * len(labels), fit_intercept=False, solver="svd").fit(matrix, labels).coef_
    model = LogisticRegression(
        C=1 / (l2 * len(labels)), fit_intercept=False, solver="newton-cholesky", tol=1e-13
    )
    return model.fit(matrix, labels).coef_.T.ravel()


def assert_solved(result, optimum, within=1e-5):
    assert result.status == "converged", result.message
    assert result.drift < 1e-9
    for node in result.nodes:
        if node.alive:
            assert np.linalg.norm(node.x - optimum) <= within * np.linalg.norm(optimum), node.name


def cli(*args, **how):
    command = [*LOSSNET, *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **how)


@contextmanager
def background(*args, command=LOSSNET, **how):
    process = subprocess.Popen(
        [*command, *map(str, args)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **how,
    )
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def read(path):
    return Path(path).read_text() if Path(path).exists() else ""


def gossiping(folder, samples=10):
    """Wait until a run has taken some samples, and return its workers."""
    wait_for(lambda: read(f"{folder}/curve.csv").count("\n") > samples)
    return json.loads(read(f"{folder}/result.json"))["workers"]


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def ridge_flags():
    """Flags for a small ridge problem, and its optimum."""
    path, features, labels = dataset("diabetes", 4)
    flags = ["--problem", "ridge", "--data", path, "--target", "target", "--tol", "1e-12"]
    return flags, central("ridge", design(features), labels)


def one_hot(rows=400, seed=0):
    """Three categories of four values each, and labels that they nearly decide."""
    rng = np.random.default_rng(seed)
    features = np.hstack([np.eye(4)[rng.integers(0, 4, rows)] for _ in range(3)])
    scores = features @ rng.normal(size=12) + 0.1 * rng.normal(size=rows)
    return features, np.where(scores > np.median(scores), 1.0, -1.0)
