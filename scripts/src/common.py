"""What the scripts share. Import it before numpy."""

import json
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from lossnet.cli.text import columns
from lossnet.coordinator.execute import execute
from lossnet.coordinator.observer import Observer
from lossnet.experiment.options import gather
from lossnet.study.effort import WorkClock

# Medians over 31 seeds from an event model that shares no code with lossnet.
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def simulate(**options):
    """Without a run folder."""
    return execute(gather(None, options), True, Observer(), keep=False)


def simulate_for(seconds, **options):
    """Cut by the work of that many seconds, so that it ends alike on any machine."""
    chosen = gather(None, options | {"timeout": seconds})
    return execute(chosen, True, Observer(), keep=False, stopwatch=WorkClock())


def run(**options):
    """On sockets, without a run folder."""
    return execute(gather(None, options), False, Observer(), keep=False)


def placement(entry):
    return {"graph": entry["graph"], "straggler_nodes": entry["straggler_nodes"]}


def print_table(header, rows):
    print(columns([header, *([str(cell) for cell in row] for row in rows)]), flush=True)


def ridge_optimum(features, labels, l2):
    """A solver of its own, to check lossnet's answers against."""
    import numpy as np

    rows, dim = features.shape
    stacked = np.vstack([features, np.sqrt(rows * l2) * np.eye(dim)])
    return np.linalg.lstsq(stacked, np.concatenate([labels, np.zeros(dim)]), rcond=None)[0]


def ridge_case(seed=0, rows=240, dim=4):
    """Options for a small ridge problem, and its optimum."""
    import numpy as np

    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, dim))
    labels = features @ rng.normal(size=dim) + rng.normal(size=rows)
    options = {"problem": "ridge", "data": (features, labels), "standardize": False}
    return options | {"intercept": False, "tol": 1e-12}, ridge_optimum(features, labels, 0.1)
