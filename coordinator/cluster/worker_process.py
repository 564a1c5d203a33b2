"""The main module of a worker process, and how one is spawned. Its orders come on stdin."""

import os
import signal
import subprocess
import sys
from typing import Any, NoReturn

from ...node.system import ENVIRONMENT, die_with_launcher
from ...node.worker import run_worker
from ...protocol import control
from ...protocol.framing import Decoder

_COMMAND = [sys.executable, "-P", "-m", "lossnet.coordinator.cluster.worker_process"]


def spawn(search_path: list[str] | None = None) -> "subprocess.Popen[bytes]":
    """Start a worker that ends with the calling thread. Follow with `send_boot`."""
    path = {"PYTHONPATH": os.pathsep.join(search_path)} if search_path else {}
    return subprocess.Popen(
        _COMMAND,
        stdin=subprocess.PIPE,
        stdout=2,  # what a user's objective prints must not mix with --json
        bufsize=0,
        env={**os.environ, **ENVIRONMENT, **path},
        start_new_session=True,  # Ctrl-C is the coordinator's to handle
    )


def send_boot(process: "subprocess.Popen[bytes]", boot: control.Note) -> None:
    """The pipe carries the secret and users' code, and stays open as a sign of life."""
    assert process.stdin is not None
    data = memoryview(b"".join(control.encode({"kind": "boot", **boot})))
    try:
        while data:
            data = data[process.stdin.write(data) :]
    except (OSError, ValueError):
        pass  # it has died, which its launcher reports


def become_worker(boot: control.Note) -> NoReturn:
    """Turn this process into a worker, which must load numpy afresh under its own environment."""
    orders, writer = os.pipe()
    os.write(writer, b"".join(control.encode({"kind": "boot", **boot})))
    os.dup2(orders, 0)
    os.execve(sys.executable, _COMMAND, {**os.environ, **ENVIRONMENT})


def end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    assert process.stdin is not None
    process.stdin.close()


def read_data(task: str, note: control.Note) -> Any:
    from ...experiment.problem import read_on_worker  # only --local-data pays for this import

    return read_on_worker(task, note)


def main() -> None:
    decoder = Decoder(control.MAX_BODY, 0)
    while data := os.read(0, 1 << 20):
        for header, body in decoder.feed(data):
            boot = control.decode(header, body)
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            if "ticket" in boot:  # one that joins has only its control link to go by
                die_with_launcher()
            run_worker(boot, read_data)


if __name__ == "__main__":
    main()
