"""Measure lossnet against its targets. Speeds are ratios to a yardstick timed in the same run."""

import argparse
import os
import platform

import common
import convergence
import machine
import peer

SECTIONS = {
    "units": convergence.units,
    "model": convergence.model,
    "defaults": convergence.defaults,
    "speed": machine.speed,
    "scale": machine.scale,
    "size": machine.size,
    "peer": peer.peer,
    "confirm": convergence.confirm,
    "sockets": convergence.sockets,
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
