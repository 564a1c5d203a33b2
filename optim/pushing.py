"""A step that is stable under push-sum. No formula is tight on one-way graphs, so it is tried out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .vectors import Array, Indices

STEPS = 2.0 ** -np.arange(24)  # as multiples of 1/L
FEWEST_ROUNDS, MOST_ROUNDS, MOST_WORK = 200, 3000, 300_000  # the last in rounds × arcs


def _mixer(nodes: int, arcs: Indices) -> Any:
    from scipy.sparse import csr_array

    senders, receivers = (np.concatenate([ends, np.arange(nodes)]) for ends in arcs.T)
    shares = 1 / np.bincount(senders, minlength=nodes)[senders]
    return csr_array((shares, (receivers, senders)), shape=(nodes, nodes))


def safe_step(arcs_at: Callable[[int], Indices], smoothness: Array, tracks: bool) -> float:
    """Half of the longest at which f_i = L_i·x²/2 stays calm, with the nodes' own L and with equal ones."""
    nodes, made = len(smoothness), dict[bytes, Any]()
    bends = np.repeat(
        np.column_stack([smoothness / smoothness.max(), np.ones(nodes)]), len(STEPS), 1
    )
    steps = np.tile(STEPS, 2)
    x = u = np.random.default_rng(0).normal(size=(nodes, 1)) * np.ones(len(steps))
    tracker, weight = bends * x, np.ones((nodes, 1))
    rounds = min(8 * nodes**2, MOST_ROUNDS, MOST_WORK // (nodes + len(arcs_at(0))))
    sizes = []
    with np.errstate(all="ignore"):
        for number in range(max(rounds, FEWEST_ROUNDS)):
            if (key := (arcs := arcs_at(number)).tobytes()) not in made:
                made[key] = _mixer(nodes, arcs)
            u, weight, old = made[key] @ (u - steps * tracker), made[key] @ weight, x
            x = u / weight
            tracker = made[key] @ tracker + bends * (x - old) if tracks else bends * x
            sizes.append(np.abs(x).max(axis=0))
        early, late = (part.max(axis=0) for part in np.array_split(np.array(sizes), 4)[2:])
        calm = (late <= 1.001 * early + 1e-10) & (np.max(sizes, axis=0) < 30)
    unsafe = np.flatnonzero(~calm.reshape(2, -1).all(axis=0))
    return float(STEPS[min(unsafe.max(initial=-1) + 1, len(STEPS) - 1)]) / 2
