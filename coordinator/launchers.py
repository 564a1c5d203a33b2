"""Ways to get worker processes: start them here, or wait for them to join."""

import asyncio
import secrets
import subprocess
from pathlib import Path

from ..experiment import values
from ..experiment.errors import InputError
from ..experiment.plan import Plan
from ..experiment.user_code import search_path
from ..node.code import fingerprint
from ..node.system import cores
from ..protocol.control import Note
from . import entry
from .secret import create_secret, read_secret


class Launcher:
    """Its constructor refuses bad settings, before any process starts."""

    count: int
    secret: bytes
    bind = "127.0.0.1", 0
    tls: bool  # on the control links
    local = False  # the workers share this machine and its clock
    starts_workers = True  # and so has a channel of its own to them

    def start(self, ticket: int, boot: Note) -> None:
        """Start a worker. `ticket` comes back in its hello."""

    def trouble(self, ticket: int) -> str | None:
        """Why that worker will never say hello, if that is known."""
        return None

    def stop(self, ticket: int) -> None:
        """End a worker that was lost."""

    def address(self, port: int) -> tuple[str, int]:
        return self.bind[0], port

    def close(self) -> None:
        pass


class LocalLauncher(Launcher):
    local = True

    def __init__(self, plan: Plan) -> None:
        self.count = min(plan.options.workers or cores(), len(plan.network.names))
        self.secret = secrets.token_bytes(32)
        self.tls = plan.options.tls == "on"
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, ticket: int, boot: Note) -> None:
        self._processes[ticket] = process = entry.spawn(search_path())
        asyncio.get_running_loop().run_in_executor(None, entry.send_boot, process, boot)

    def trouble(self, ticket: int) -> str | None:
        process = self._processes[ticket]
        return (
            None
            if process.poll() is None
            else f"pid {process.pid} exited with {process.returncode}"
        )

    def stop(self, ticket: int) -> None:
        entry.end(self._processes.pop(ticket))

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
        for ticket in list(self._processes):
            self.stop(ticket)


class JoinLauncher(Launcher):
    starts_workers = False

    def __init__(self, plan: Plan) -> None:
        options = plan.options
        if options.workers is None:
            raise InputError("--listen needs --workers, the number of workers to wait for")
        if any(code and "source" not in code for code in plan.code.values()):
            raise InputError(
                "workers that join take no Python objects from the network; "
                "put the code in a file that they can read, and give it as file.py:name"
            )
        self.count = min(options.workers, len(plan.network.names))
        self.bind = values.address(options.listen)
        self.tls = options.tls != "off"
        self._advertise = values.address(options.advertise or options.listen)
        file = options.secret_file
        self._made = Path(file).expanduser() if file and create_secret(file) else None
        self.secret = read_secret(file)

    def address(self, port: int) -> tuple[str, int]:
        return self._advertise[0], self._advertise[1] or port

    def close(self) -> None:
        if self._made is not None:
            self._made.unlink(missing_ok=True)


def code_references(plan: Plan) -> Note:
    """How workers that join find the user's files on their own hosts."""
    return {
        option: {"path": code["path"], "name": code["name"], "sha256": fingerprint(code["source"])}
        for option, code in plan.code.items()
        if code is not None
    }


def choose_launcher(plan: Plan) -> Launcher:
    if plan.options.dask is not None:
        try:
            from .dask_launcher import DaskLauncher
        except ImportError as error:
            raise InputError(f"--dask needs the extra lossnet[dask]: {error}") from None
        return DaskLauncher(plan)
    return JoinLauncher(plan) if plan.options.listen else LocalLauncher(plan)
