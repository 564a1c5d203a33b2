"""Network namespaces of a script's own, which go with their processes when it ends."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil


def names(*roles):
    return [f"lossnet-{os.getpid()}-{role}" for role in roles]


def obstacle(tools, packages):
    """Why a script that needs these cannot run here, or None."""
    if missing := [tool for tool in ("ip", *tools) if not shutil.which(tool)]:
        return f"needs {', '.join(missing)} (the packages iproute2, {packages})"
    (trial,) = names("trial")
    if subprocess.run(["ip", "netns", "add", trial], capture_output=True).returncode:
        return "no right to make network namespaces; run it as root"
    subprocess.run(["ip", "netns", "delete", trial], check=True)
    return None


def inside(space, command, text=None):
    subprocess.run(
        ["ip", "netns", "exec", space, *command.split()], input=text, text=True, check=True
    )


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


class Namespaces(contextlib.ExitStack):
    def make(self, spaces, address):
        """A scratch folder and the namespaces. The first gets the bridge `hub` at `address`."""
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        for space in spaces:
            subprocess.run(["ip", "netns", "add", space], check=True)
            self.callback(subprocess.run, ["ip", "netns", "delete", space])
            inside(space, "ip link set lo up")
        self.hub = spaces[0]
        inside(self.hub, "ip link add hub up type bridge")
        inside(self.hub, f"ip address add {address}/24 dev hub")

    def plug(self, space, address, port, bridge):
        """Join a namespace to one of the first's bridges."""
        inside(self.hub, f"ip link add {port} up master {bridge} type veth peer eth0 netns {space}")
        inside(space, f"ip address add {address}/24 dev eth0")
        inside(space, "ip link set eth0 up")

    def spawn(self, command, **how):
        process = psutil.Popen(list(map(str, command)), cwd=self.folder, **how)
        self.callback(end, process)
        return process
