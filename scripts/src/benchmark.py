"""Measure lossnet against its targets. Speeds are ratios to a yardstick timed in the same run."""

import argparse
import os
import platform

import bench_machine
import bench_methods
import bench_peer
import common

SECTIONS = {
    "units": bench_methods.units,
    "model": bench_methods.model,
    "defaults": bench_methods.defaults,
    "speed": bench_machine.speed,
    "scale": bench_machine.scale,
    "size": bench_machine.size,
    "peer": bench_peer.peer,
    "confirm": bench_methods.confirm,
    "sockets": bench_methods.sockets,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or SECTIONS
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(unknown)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in names:
        print(f"\n{name}: {SECTIONS[name].__doc__.splitlines()[0]}", flush=True)
        common.print_table(["what", "measured", "target", "", "from"], list(SECTIONS[name]()))


if __name__ == "__main__":
    main()
