"""DISROPT on the same ring. Run as a program, this file is one of its MPI ranks."""

import json
import os
import sys
import time
from pathlib import Path

NODES = 50
HOME = Path(os.environ.get("DISROPT_VENV", Path(__file__).parents[1] / ".venv-peer"))


def rank(rounds):
    import numpy as np
    from disropt.agents import Agent
    from disropt.algorithms import Consensus
    from mpi4py import MPI

    me = MPI.COMM_WORLD.Get_rank()
    around = [(me - 1) % NODES, (me + 1) % NODES]
    weights = [1 / 3 if k in (me, *around) else 0.0 for k in range(NODES)]
    agent = Agent(in_neighbors=around, out_neighbors=list(around), in_weights=weights)
    method = Consensus(agent=agent, initial_condition=np.array([[float(me == 0)]]))
    MPI.COMM_WORLD.Barrier()
    began = time.perf_counter()
    method.run(iterations=rounds)
    MPI.COMM_WORLD.Barrier()
    if me == 0:
        print(json.dumps({"seconds": time.perf_counter() - began}))


def peer():
    """averaging on a ring of 50 against DISROPT, whose ranks are processes under MPICH."""
    from machine import cluster, watch
    from rows import at_least, noted

    if not (HOME / "bin" / "mpiexec").exists():
        how = "python3 -m venv .venv-peer && .venv-peer/bin/pip install disropt mpi4py mpich"
        yield noted("DISROPT", "not installed", how)
        return
    rounds = 200
    local = "-launcher fork -hosts 127.0.0.1 -iface lo -genv UCX_TLS self,sm -genv FI_PROVIDER shm"
    launcher = [str(HOME / "bin" / "mpiexec"), *local.split(), "-n", str(NODES)]
    theirs = watch(HOME / "bin" / "python", __file__, rounds, command=launcher)
    gossip = json.loads(theirs.text.splitlines()[-1])["seconds"]
    ours = cluster(f"cycle:{NODES}", "--time-unit", 0, "--timeout", 5)
    slow, fast = NODES * rounds / gossip, ours.result["exchanges"] / ours.result["elapsed"]
    yield at_least("exchange rate", fast / slow, 15, f"{fast:,.0f} against {slow:,.0f} a second")
    slow, fast = theirs.seconds - gossip, ours.seconds - ours.result["elapsed"]
    yield at_least("starting and stopping", slow / fast, 20, f"{fast:.2f} against {slow:.1f} s")
    slow, fast = sum(theirs.workers) / NODES, (ours.own + sum(ours.workers)) / NODES
    yield noted("memory a node", f"{fast:.1f} MB", f"against {slow:.0f} MB")


if __name__ == "__main__":
    rank(int(sys.argv[1]))
