"""One peer stays while the three beside it are killed, frozen and started again."""

import argparse
import contextlib
import os
import random
import signal
import socket
import sys
import time

import numpy as np
import psutil

import lossnet


def program(number, ports):
    how = {"listen": f"127.0.0.1:{ports[number]}", "neighbours": [f"127.0.0.1:{ports[number - 1]}"]}
    with lossnet.Peer(str(number), peers=4, patience=1, **how) as peer:
        while True:
            mean = peer.average(np.full(100_000, 2.0**number))
            assert np.allclose(mean, np.mean([2.0 ** int(name) for name in peer.members]))
            if not number:
                print(peer.round, flush=True)
            time.sleep(0.1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    minutes, rng = parser.parse_args().minutes, random.Random(0)
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(4)]
        ports = [str(each.getsockname()[1]) for each in held]
    os.environ["LOSSNET_SECRET"] = os.urandom(16).hex()

    def start(number):
        command = [sys.executable, __file__, "peer", str(number), *ports]
        return psutil.Popen(command, stdout=-1, stderr=-3, text=True)

    processes, seen, faults = list(map(start, range(4))), [], 0
    try:
        began = time.monotonic()
        while time.monotonic() < began + 60 * minutes:
            rounds = [processes[0].stdout.readline() for _ in range(20)][-1]
            assert all(process.poll() is None for process in processes), "a peer has ended"
            seen.append((processes[0].memory_info().rss / 2**20, processes[0].num_fds()))
            victim, faults = rng.randint(1, 3), faults + 1
            if rng.random() < 0.7:
                processes[victim].kill()
                processes[victim].communicate()
                processes[victim] = start(victim)
            else:
                processes[victim].send_signal(signal.SIGSTOP)
                time.sleep(1.5)
                processes[victim].send_signal(signal.SIGCONT)
    finally:
        for process in processes:
            process.kill()
    _, early, _, late = (part.max(axis=0) for part in np.array_split(np.array(seen), 4))
    print(f"{faults} faults in {int(rounds):,} rounds")
    print(f"memory {early[0]:.1f} to {late[0]:.1f} MB, descriptors {early[1]:.0f} to {late[1]:.0f}")
    return bool(late[0] > 1.05 * early[0] or late[1] > early[1] + 2)


if __name__ == "__main__":
    sys.exit(program(int(sys.argv[2]), sys.argv[3:]) if sys.argv[1:2] == ["peer"] else main())
