"""Simulations side by side: in processes of this machine, or on a Dask cluster."""

import contextlib
import os
import signal
import tempfile
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, as_completed
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..coordinator.execute import execute
from ..coordinator.observer import Observer
from ..experiment.errors import InputError
from ..experiment.options import Options
from ..node.system import ENVIRONMENT, cores, die_with_parent
from ..results.digests import checksums

Ended = tuple[int, str, list[str]]  # which of the options, the status, and the warnings


def _settle_in() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.dup2(2, 1)  # what a user's objective prints must not mix with --json
    die_with_parent()


def _simulate_here(number: int, options: Options) -> Ended:
    result = execute(options, True, Observer())
    return number, result.status, result.warnings


def _simulate_afar(
    number: int, options: Options, sums: dict[str, str]
) -> tuple[Ended, dict[str, bytes]]:
    """The host may not share our disk, so the run folder comes back as bytes."""
    found = checksums(options)
    if wrong := [
        path for name, (path, _) in options.files().items() if found.get(name) != sums.get(name)
    ]:
        raise InputError(
            f"{wrong[0]} is missing or differs on a Dask worker; it must lie at that path on all hosts"
        )
    with tempfile.TemporaryDirectory() as scratch:
        ended = _simulate_here(number, replace(options, out=scratch))
        files = (path for path in Path(scratch).rglob("*") if path.is_file())
        return ended, {str(path.relative_to(scratch)): path.read_bytes() for path in files}


def _in_processes(todo: list[Options], count: int) -> Iterator[Ended]:
    # Unlike the standard pool, loky's needs no `__main__` guard, and sends classes from notebooks.
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_settle_in, env=ENVIRONMENT)
    try:
        for future in as_completed([pool.submit(_simulate_here, *job) for job in enumerate(todo)]):
            yield future.result()
    except BrokenExecutor as error:
        raise InputError(
            f"a simulation's process was lost; if memory ran out, lower --jobs ({error!s:.200})"
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def _on_dask(todo: list[Options], given: Any) -> Iterator[Ended]:
    try:
        import distributed

        from ..coordinator.cluster.launchers.dask import connect
    except ImportError as error:
        raise InputError(f"--dask needs the extra lossnet[dask]: {error}") from None
    with contextlib.ExitStack() as stack:
        client = connect(given)
        if client is not given:
            stack.callback(client.close)
        anchored = [replace(options, dask=None).anchored(Path.cwd()) for options in todo]
        futures = [
            client.submit(partial(_simulate_afar, k, options, checksums(options)), pure=False)
            for k, options in enumerate(anchored)
        ]
        stack.callback(client.cancel, futures)
        for future in distributed.as_completed(futures, loop=client.loop):
            ended, files = future.result()
            for name, content in files.items():
                (path := Path(str(todo[ended[0]].out), name)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                path.write_bytes(content)
            yield ended


def carry_out(todo: list[Options], observer: Observer) -> Generator[Ended, None, None]:
    """In any order. Runs on sockets go one at a time, since they measure this machine."""
    if not todo:
        return
    first = todo[0]
    if first.simulate and first.dask is not None:
        yield from _on_dask(todo, first.dask)
    elif first.simulate and (count := min(first.jobs or cores(), len(todo))) > 1:
        yield from _in_processes(todo, count)
    else:
        for number, options in enumerate(todo):
            yield number, execute(options, options.simulate, observer).status, []
