"""Simulations side by side: in processes of this machine, or on a Dask cluster."""

import contextlib
import os
import signal
import tempfile
from collections.abc import Callable, Generator, Iterator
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

Task = tuple[Any, ...]  # a function's arguments, with its Options first
Ended = tuple[int, str, list[str]]  # which of the options, the status, and the warnings


def _settle_in() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.dup2(2, 1)  # what a user's objective prints must not mix with --json
    die_with_parent()


def _in_processes(
    work: Callable[..., Any], tasks: list[Task], count: int
) -> Iterator[tuple[int, Any]]:
    # Unlike the standard pool, loky's needs no `__main__` guard, and sends classes from notebooks.
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_settle_in, env=ENVIRONMENT)
    try:
        futures = {pool.submit(work, *task): number for number, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenExecutor as error:
        raise InputError(
            f"a simulation's process was lost; if memory ran out, lower --jobs ({error!s:.200})"
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def _afar(work: Callable[..., Any], sums: dict[str, str], options: Options, *more: Any) -> Any:
    found = checksums(options)
    if wrong := [
        path for name, (path, _) in options.files().items() if found.get(name) != sums.get(name)
    ]:
        raise InputError(
            f"{wrong[0]} is missing or differs on a Dask worker; it must lie at that path on all hosts"
        )
    return work(options, *more)


def _on_dask(work: Callable[..., Any], tasks: list[Task], given: Any) -> Iterator[tuple[int, Any]]:
    try:
        import distributed

        from ..coordinator.cluster.launchers.dask import connect
    except ImportError as error:
        raise InputError(f"--dask needs the extra lossnet[dask]: {error}") from None
    with contextlib.ExitStack() as stack:
        client, futures = connect(given), {}
        if client is not given:
            stack.callback(client.close)
        for number, (options, *more) in enumerate(tasks):
            options = replace(options, dask=None).anchored(Path.cwd())
            futures[
                client.submit(partial(_afar, work, checksums(options), options, *more), pure=False)
            ] = number
        stack.callback(client.cancel, list(futures))
        for future in distributed.as_completed(list(futures), loop=client.loop):
            yield futures[future], future.result()


def side_by_side(
    work: Callable[..., Any], tasks: list[Task], how: Options
) -> Iterator[tuple[int, Any]]:
    """Each task's number and value, in any order."""
    if how.dask is not None and tasks:
        return _on_dask(work, tasks, how.dask)
    if (count := min(how.jobs or cores(), len(tasks))) > 1:
        return _in_processes(work, tasks, count)
    return ((number, work(*task)) for number, task in enumerate(tasks))


def _simulate(options: Options, send_back: bool) -> tuple[str, list[str], dict[str, bytes]]:
    """A Dask host may not share our disk, so its run folder comes back as bytes."""
    with tempfile.TemporaryDirectory() as scratch:
        result = execute(replace(options, out=scratch) if send_back else options, True, Observer())
        files = {
            str(p.relative_to(scratch)): p.read_bytes()
            for p in Path(scratch).rglob("*")
            if p.is_file()
        }
    return result.status, result.warnings, files


def carry_out(todo: list[Options], observer: Observer) -> Generator[Ended, None, None]:
    """In any order. Runs on sockets go one at a time, since they measure this machine."""
    if not todo or not todo[0].simulate:
        for number, options in enumerate(todo):
            yield number, execute(options, False, observer).status, []
        return
    tasks: list[Task] = [(options, options.dask is not None) for options in todo]
    for number, (status, warnings, files) in side_by_side(_simulate, tasks, todo[0]):
        for name, content in files.items():
            (path := Path(str(todo[number].out), name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        yield number, status, warnings
