"""Three hosts as network namespaces, under Dask, through a partition, a lost host and a slow link.

The bridge, the scheduler and the coordinator live in a fourth namespace, so nothing touches this
machine's own network. It needs root, iproute2 and nftables.
"""

import sys
import time

import common
import numpy as np
from namespaces import Namespaces, end, inside, names, obstacle, wait_for

import lossnet

HUB, *HOSTS = SPACES = names("hub", *"abc")
ADDRESS = {space: f"10.77.0.{k + 1}" for k, space in enumerate(SPACES)}
SCHEDULER = f"tcp://{ADDRESS[HUB]}:8786"


class Testbed(Namespaces):
    def start(self, space, *args):
        log = self.enter_context(open(self.folder / f"{space}.log", "a"))  # noqa: SIM115
        command = "ip", "netns", "exec", space, sys.executable, "-m", *args
        return self.spawn(command, stdout=log, stderr=log)

    def build(self):
        self.make(SPACES, ADDRESS[HUB])
        for k, space in enumerate(HOSTS):
            self.plug(space, ADDRESS[space], f"port{k}", "hub")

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
    if why := obstacle(("nft", "tc"), "nftables"):
        return print(f"skipped: {why}")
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
