"""Check physical time against a network that lossnet did not make.

Four hosts are network namespaces, each behind a wirefilter that delays its link. Runs there inject
nothing. The simulator gets only the round trips that a TCP echo measured. It needs root, iproute2,
vde-switch and vde-wirefilter.
"""

import itertools
import os
import secrets
import subprocess
import sys
from statistics import median

import common
import networkx as nx
import numpy as np
from namespaces import Namespaces, inside, names, obstacle, wait_for

import lossnet

DELAYS = 5, 10, 15, 25  # ms, each way on a host's link
HUB, *HOSTS = SPACES = names("hub", *"abcd")
ADDRESS = {space: f"10.78.0.{k + 1}" for k, space in enumerate(SPACES)}
ECHO = """import socket, sys
server = socket.create_server((sys.argv[1], 7007))
print("ready", flush=True)
while link := server.accept()[0]:
    while data := link.recv(1):
        link.send(data)"""
PING = """import socket, sys, time
link, times = socket.create_connection((sys.argv[1], 7007), 10), []
for _ in range(9):
    began = time.perf_counter()
    link.send(b"?"), link.recv(1)
    times.append(time.perf_counter() - began)
print(1e3 * sorted(times)[4])"""


class Testbed(Namespaces):
    def start(self, space, *command):
        return self.spawn(
            ["ip", "netns", "exec", space, *command],
            env=os.environ | {"LOSSNET_SECRET": self.secret},
            text=True,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def build(self):
        self.secret = secrets.token_hex()
        self.make(SPACES, ADDRESS[HUB])
        for k, (space, delay) in enumerate(zip(HOSTS, DELAYS, strict=True)):
            inside(HUB, f"ip link add side{k} up type bridge")
            self.plug(space, ADDRESS[space], f"port{k}", f"side{k}")
            for tap, bridge in ((f"near{k}", f"side{k}"), (f"far{k}", "hub")):
                inside(HUB, f"ip tuntap add {tap} mode tap")
                inside(HUB, f"ip link set {tap} up master {bridge}")
            switch = self.folder / f"switch{k}"
            self.start(HUB, "vde_switch", "--hub", "--tap", f"near{k}", "--sock", switch)
            wait_for((switch / "ctl").exists)
            self.start(HUB, "wirefilter", "-v", f"{switch}:tap://far{k}", "-d", delay)
            self.start(space, sys.executable, "-c", ECHO, ADDRESS[space]).stdout.readline()

    def round_trips(self):
        return {
            frozenset((ADDRESS[a], ADDRESS[b])): float(
                self.start(a, sys.executable, "-c", PING, ADDRESS[b]).communicate(timeout=30)[0]
            )
            for a, b in itertools.combinations(HOSTS, 2)
        }

    def run(self, method, seed):
        out, door = self.folder / f"{method}-{seed}", f"{ADDRESS[HUB]}:7700"
        program = sys.executable, "-m", "lossnet"
        flags = (
            f"--graph cycle:4 --method {method} --seed {seed} --tol 1e-20 --time-unit 0 --workers 4"
        )
        coordinator = self.start(
            HUB,
            *program,
            "run",
            *flags.split(),
            "--data",
            "values",
            "--listen",
            door,
            "--out",
            out,
        )
        for space in HOSTS:
            self.start(space, *program, "worker", "--join", door, "--bind", ADDRESS[space])
        said = coordinator.communicate(timeout=120)[0]
        assert coordinator.returncode == 0, said
        return lossnet.load(out)


def twin(bed, result, round_trips):
    """The simulated seconds, with the nodes on the hosts that they had."""
    host = {worker["pid"]: worker["address"].split(":")[0] for worker in result.workers}
    graph = nx.cycle_graph(4)
    for i, j, data in graph.edges(data=True):
        data["rtt"] = round_trips[frozenset(host[result.nodes[k].pid] for k in (i, j))]
    options = {"method": result.method, "tol": result.tol, "seed": result.seed}
    return common.simulate(
        graph=graph, rtt="rtt", data=bed.folder / "values", **options
    ).time_to_tol


def main():
    if why := obstacle(("vde_switch", "wirefilter"), "vde-switch and vde-wirefilter"):
        return print(f"skipped: {why}")
    rows, failed = [], False
    with Testbed() as bed:
        bed.build()
        # With equal shares, four lucky exchanges would end the run, at any time.
        (bed.folder / "values").mkdir()
        for node, count in enumerate((2, 3, 5, 7)):
            values = np.random.default_rng(node).normal(size=(count, 2))
            np.savetxt(bed.folder / "values" / f"{node}.csv", values, delimiter=",")
        round_trips = bed.round_trips()
        print("round trips in ms:", *(f"{time:.1f}" for time in round_trips.values()))
        for method, seeds in (("sync", 1), ("nids", 1), ("admm", 1), ("cdm", 5)):
            results = [bed.run(method, seed) for seed in range(seeds)]
            real = median(result.time_to_tol for result in results)
            model = median(twin(bed, result, round_trips) for result in results)
            failed |= abs(real / model - 1) > 0.2
            rows.append((method, f"{real:.2f} s", f"{model:.2f} s", f"{real / model - 1:+.0%}"))
    common.print_table(["method", "real", "simulated", "off by"], rows)
    return failed


if __name__ == "__main__":
    sys.exit(main())
