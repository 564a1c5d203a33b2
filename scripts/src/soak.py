"""Run ridge under unending faults, and check that memory and file descriptors stay flat."""

import argparse
import random
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import common
import numpy as np
import psutil

import lossnet

UNIT = 0.004


def faults(seconds):
    """Drops throughout, and something else every few seconds until shortly before the end."""
    rng = random.Random(0)
    yield "drop:p=0.01"
    for second in range(2, int(seconds) - 40, 4):
        node, at = rng.randrange(15), second / UNIT
        kinds = [
            f"crash:node={node}",
            f"freeze:node={node}",
            f"cut:edge={node}-{node + 5}",
            f"slow:node={node},by=20",
        ]
        yield f"{rng.choice(kinds)},at={at},back={at + rng.choice([0.2, 3]) / UNIT}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    seconds = max(60, 60 * parser.parse_args().minutes)
    options, optimum = common.ridge_case()
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), *options["data"])
        flags = (
            "--problem ridge --data data.npz --no-standardize --no-intercept --tol 0 --workers 2"
        )
        command = [sys.executable, "-m", "lossnet", "run", *flags.split(), "--out", "out"]
        command += [
            f"--timeout={seconds}",
            f"--time-unit={UNIT}",
            *(f"--fault={f}" for f in faults(seconds)),
        ]
        process, seen = psutil.Popen(command, cwd=folder), []
        time.sleep(10)
        members = [process, *process.children()]
        for _ in range(int(seconds) - 12):
            seen.append(
                [(member.memory_info().rss / 2**20, member.num_fds()) for member in members]
            )
            time.sleep(0.99)
        process.wait()
        result = lossnet.load(Path(folder, "out"))
    fifth, rows, flat = len(seen) // 5, [], True
    for k in range(len(members)):
        early, late = (
            [median(s[k][what] for s in part) for what in (0, 1)]
            for part in (seen[:fifth], seen[-fifth:])
        )
        rows.append(
            (
                f"worker {k - 1}" if k else "coordinator",
                f"{early[0]:.1f} → {late[0]:.1f}",
                f"{early[1]:g} → {late[1]:g}",
            )
        )
        flat &= late[0] < 1.05 * early[0] and late[1] <= early[1] + 4
    common.print_table(["first and last fifth", "MB", "file descriptors"], rows)
    off = max(np.linalg.norm(node.x - optimum) for node in result.nodes) / np.linalg.norm(optimum)
    print(f"{'flat' if flat else 'NOT FLAT'}; the worst node is {off:.1e} from the optimum")
    return not (flat and result.status == "finished" and off < 1e-6)


if __name__ == "__main__":
    sys.exit(main())
