"""Random fault schedules in the simulator, each checked against a solver of its own."""

import argparse
import random
import sys
from multiprocessing import Pool

import common
import networkx as nx
import numpy as np

TOL, MAX_DRIFT, L2 = 1e-12, 1e-9, 0.5


def schedule(rng, graph):
    """Faults, and what remains of the graph after them."""
    faults, left = [], graph.copy()
    for _ in range(rng.randint(1, 6)):
        kind = rng.choice(["crash", "crash", "freeze", "slow", "cut", "cut", "drop"])
        at = round(rng.uniform(0, 60), 2)
        # Some faults end before any deadline, and some after the neighbours have given up.
        times = f"at={at},back={at + rng.choice([0.5, 5, 40, 300]) * rng.uniform(0.5, 1):.2f}"
        lasting = rng.random() < 0.25
        node, (a, b) = rng.choice(list(graph)), rng.choice(list(graph.edges))
        if kind in ("crash", "freeze") and lasting and set(left) - {node}:
            left.remove_nodes_from([node])
        elif kind == "cut" and lasting:
            left.remove_edges_from([(a, b)])
        elif kind not in ("slow", "drop"):
            lasting = False
        subject = {
            "slow": f"node={node},by={rng.choice([2, 10])}",
            "cut": f"edge={a}-{b}",
            "drop": f"p={rng.choice([0.01, 0.05, 0.2])}",
        }.get(kind, f"node={node}")
        faults.append(f"{kind}:{subject},{f'at={at}' if lasting else times}")
    return faults, left


def check(seed):
    """The options of this seed's run, and what is wrong with its result, if anything."""
    rng = random.Random(seed)
    count = rng.randint(2, 7)
    graph = nx.random_labeled_tree(count, seed=seed)
    graph.add_edges_from(rng.sample(range(count), 2) for _ in range(rng.randint(0, count)))
    faults, left = schedule(rng, graph)
    owner = np.repeat(np.arange(count), 4)
    a, b, y = np.random.default_rng(seed).normal(size=(3, len(owner)))
    ridge = rng.random() < 0.4
    options = {
        "problem": "ridge" if ridge else "average",
        "method": rng.choice(["cdm", "cacdm", "overlap"]),
        "rates": rng.choice(["tuned", "tuned", "paper"]),
        "jitter": rng.choice([None, None, "uniform", "exponential", "pareto"]),
        "stragglers": rng.choice([0, 0.2]),
        "slowdown": rng.choice([2, 10]),
        "fault": faults,
        "seed": seed,
    }
    data = {"a": a, "b": b, "y": y} if ridge else {"a": a}
    result = common.simulate(
        graph=graph, data={**data, "node": owner}, split="column:node", l2=L2, standardize=False,
        intercept=False, tol=TOL, timeout="20s", **options,
    )  # fmt: skip
    options["edges"] = list(graph.edges)

    def optimum(nodes):
        rows = np.isin(owner, list(nodes))
        features = np.column_stack([a, b])[rows]
        return common.ridge_optimum(features, y[rows], L2) if ridge else a[rows].mean()

    parts = list(nx.connected_components(left))
    start = sum(np.sum((optimum([k]) - optimum(graph)) ** 2) for k in graph)
    error = sum(np.sum((result.nodes[k].x - optimum(p)) ** 2) for p in parts for k in p) / start
    if result.status != ("converged" if len(parts) == 1 else "partitioned") or result.drift is None:
        return options, f"{result.status}: {result.message}"
    if not (error <= TOL * 1.0001 and result.drift < MAX_DRIFT):
        return options, f"error {error:.2e}, drift {result.drift:.1e}"
    if result.missing != [str(k) for k in graph if k not in left]:
        return options, f"it reports {result.missing} as missing"
    return options, None


def attempt(seed):
    try:
        return seed, check(seed)[1]
    except Exception as error:
        return seed, repr(error)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, help="processes (default: the cores)")
    parser.add_argument("--seed", type=int, help="replay this one schedule")
    args = parser.parse_args()
    if args.seed is not None:
        options, problem = check(args.seed)
        print(options, problem or "passed", sep="\n")
        return bool(problem)
    failed = 0
    with Pool(args.jobs) as pool:
        for seed, problem in pool.imap_unordered(attempt, range(args.count), 10):
            if problem:
                failed += 1
                print(f"{problem}\n  replay: scripts/fuzz-faults --seed {seed}", flush=True)
    print(f"{args.count - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
