"""Three hosts as network namespaces, under Dask, through a partition, a lost host and a slow link.

The bridge, the scheduler and the coordinator live in a fourth namespace, so nothing touches this
machine's own network. It needs root, iproute2 and nftables.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import psutil

import lossnet

HUB, *HOSTS = SPACES = [f"lossnet-{os.getpid()}-{name}" for name in ("hub", "a", "b", "c")]
ADDRESS = {space: f"10.77.0.{k + 1}" for k, space in enumerate(SPACES)}
SCHEDULER = f"tcp://{ADDRESS[HUB]}:8786"


def inside(space, command, text=None):
    subprocess.run(
        ["ip", "netns", "exec", space, *command.split()], input=text, text=True, check=True
    )


class Testbed(contextlib.ExitStack):
    def start(self, space, *args):
        log = self.enter_context(open(self.folder / f"{space}.log", "a"))  # noqa: SIM115
        command = ["ip", "netns", "exec", space, sys.executable, "-m", *map(str, args)]
        process = psutil.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        self.callback(end, process)
        return process

    def build(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        for space in SPACES:
            subprocess.run(["ip", "netns", "add", space], check=True)
            self.callback(subprocess.run, ["ip", "netns", "delete", space])
            inside(space, "ip link set lo up")
        inside(HUB, "ip link add hub up type bridge")
        inside(HUB, f"ip address add {ADDRESS[HUB]}/24 dev hub")
        for k, space in enumerate(HOSTS):
            inside(HUB, f"ip link add port{k} up master hub type veth peer name eth0 netns {space}")
            inside(space, f"ip address add {ADDRESS[space]}/24 dev eth0")
            inside(space, "ip link set eth0 up")

        def bound(space):
            return (
                "--host",
                ADDRESS[space],
                "--no-dashboard",
                "--dashboard-address",
                f"{ADDRESS[space]}:0",
            )

        self.start(HUB, "distributed.cli.dask_scheduler", *bound(HUB))
        worker = "distributed.cli.dask_worker", SCHEDULER, "--no-nanny", "--nthreads", 1
        self.workers = {
            s: self.start(s, *worker, *bound(s), "--local-directory", self.folder) for s in HOSTS
        }
        for space in HOSTS:
            wait_for(
                lambda space=space: "Registered to" in (self.folder / f"{space}.log").read_text()
            )

    def run(self, name, *flags):
        ridge = "--problem ridge --data data.npz --no-standardize --no-intercept --tol 1e-12 --timeout 150"
        self.out = self.folder / name
        command = "lossnet", "run", "--graph", "grid:3x4", "--dask", SCHEDULER, "--workers", 3
        return self.start(HUB, *command, *ridge.split(), "--out", self.out, *flags)

    def text(self, name):
        return (self.out / name).read_text() if (self.out / name).exists() else ""

    def wait_for_gossip(self):
        wait_for(lambda: self.text("curve.csv").count("\n") > 100)


def end(process):
    with contextlib.suppress(psutil.Error):
        for member in [*process.children(recursive=True), process]:
            member.kill()
    process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.05)


def partition(bed):
    process = bed.run("partition", "--time-unit", "20ms")
    bed.wait_for_gossip()
    others = ", ".join(ADDRESS[space] for space in HOSTS[:2])
    rules = f"""table inet cut {{
        chain inbound {{ type filter hook input priority 0; ip saddr {{ {others} }} drop; }}
        chain outbound {{ type filter hook output priority 0; ip daddr {{ {others} }} drop; }}
    }}"""
    inside(HOSTS[2], "nft -f -", rules)
    wait_for(lambda: "gave up" in bed.text("run.log"))
    time.sleep(2)
    inside(HOSTS[2], "nft delete table inet cut")
    process.wait()
    return lambda result: f"{sum(e['kind'] == 'give-up' for e in result.events)} give-ups"


def slow_link(bed):
    inside(HOSTS[1], "tc qdisc add dev eth0 root tbf rate 500kbit burst 1600 latency 200ms")
    bed.run("slow-link", "--time-unit", 0).wait()
    inside(HOSTS[1], "tc qdisc delete dev eth0 root")
    delays = np.loadtxt(bed.out / "edges.csv", delimiter=",", skiprows=1, usecols=6)
    assert delays.max() > 5 * delays.min(), "the slow link went unnoticed"
    return lambda result: f"measured delays {delays.min():.1f} to {delays.max():.0f} ms"


def paused_coordinator(bed):
    """Long samples fill the control links' windows, which is not the silence of a lost host."""
    np.save(bed.folder / "wide.npy", np.random.default_rng(0).normal(size=(12, 20_000)))
    bed.out = bed.folder / "paused"
    flags = "--graph grid:3x4 --data wide.npy --method cdm --time-unit 50ms --tol 0 --timeout 30"
    process = bed.start(
        HUB, "lossnet", "run", *flags.split(), "--dask", SCHEDULER, "--out", bed.out
    )
    wait_for(lambda: bed.text("curve.csv").count("\n") > 3)
    process.suspend()
    time.sleep(25)
    process.resume()
    process.wait()
    result = lossnet.load(bed.out)
    assert (result.status, result.restarts) == ("finished", 0), result.message


def lost_host(bed):
    process = bed.run("lost-host", "--time-unit", "20ms")
    bed.wait_for_gossip()
    inside(HOSTS[0], "ip link set eth0 down")  # first, so that nobody gets a reset
    end(bed.workers[HOSTS[0]])
    process.wait()
    assert lossnet.load(bed.out).restarts == 1
    return lambda result: "now on " + ", ".join(w["address"].split(":")[0] for w in result.workers)


def main():
    missing = [tool for tool in ("ip", "nft", "tc") if not shutil.which(tool)]
    if missing:
        return print(f"skipped: needs {', '.join(missing)} (the packages iproute2 and nftables)")
    if subprocess.run(["ip", "netns", "add", HUB], capture_output=True).returncode:
        return print("skipped: no right to make network namespaces; run it as root")
    subprocess.run(["ip", "netns", "delete", HUB], check=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    options, optimum = common.ridge_case()
    rows, failed = [], False
    with Testbed() as bed:
        bed.build()
        np.savez(bed.folder / "data.npz", *options["data"])
        paused_coordinator(bed)
        print("a coordinator that was paused for 25 s kept its workers")
        for scenario in (partition, slow_link, lost_host):
            try:
                describe = scenario(bed)
            except (TimeoutError, AssertionError):
                print((bed.folder / f"{HUB}.log").read_text()[-3000:], bed.text("run.log")[-2000:])
                raise
            result = lossnet.load(bed.out)
            off = max(np.linalg.norm(node.x - optimum) for node in result.nodes) / np.linalg.norm(
                optimum
            )
            failed |= not (
                result.converged and off < 1e-5 and all(w["tls"] for w in result.workers)
            )
            clocks = f"±{result.clocks['uncertainty'] * 1e3:.2f} ms"
            figures = f"{result.error:.1e}", f"{off:.1e}", f"{result.elapsed:.1f} s", clocks
            rows.append((scenario.__name__, result.status, *figures, describe(result)))
    common.print_table(["scenario", "status", "error", "worst node", "time", "clocks", ""], rows)
    return failed


if __name__ == "__main__":
    sys.exit(main())
