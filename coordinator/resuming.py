"""`--resume`: the options of a run that goes on in its folder."""

import shutil
from dataclasses import replace
from pathlib import Path

from ..experiment.options import INCIDENTAL, LIMIT, ROLES, STUDY, Options, read_experiment
from ..inputs.errors import InputError, listing
from ..results.digests import checksums
from ..results.folder import claim_folder
from ..results.reading import load
from ..results.result import Result


def _same(name: str, now: Options, then: Options) -> bool:
    given, recorded = getattr(now, name), getattr(then, name)
    if name in then.files() or name == "dask":
        return True  # an input is judged by its content
    return bool(given == recorded) or (isinstance(given, str) and given == "auto")


def resumed(options: Options, simulated: bool) -> tuple[Options, Result | None]:
    """The options to go on with, and the result if the run had already ended as asked."""
    folder = Path(str(options.resume)).expanduser().absolute()
    before, (then, provenance) = load(folder), read_experiment(folder / "experiment.toml")
    if (before.engine == "simulator") != simulated:
        verb = "run" if simulated else "simulate"
        raise InputError(f"{folder} was written by `lossnet {verb}`, so resume it with that")
    if then.checkpoint is None:
        raise InputError(f"{folder} ran without --checkpoint, so there is nothing to resume from")
    free = [name for name, role in ROLES.items() if role in (LIMIT, INCIDENTAL, STUDY)]
    fixed = [name for name in ROLES if name not in (*free, "epochs")]
    changed = [name for name in fixed if not _same(name, options, then)]
    sums, recorded = checksums(options), provenance.get("sha256", {})
    changed += [
        name
        for name in sums
        if sums[name] != recorded.get(name, sums[name])
        and not str(getattr(options, name)).endswith(".pkl")
    ]
    if changed:
        names = listing(name.replace("_", "-") for name in changed)
        raise InputError(
            f"{folder} ran with another {names}; a resumed run may change only its limits"
        )
    limits = ("epochs", "max_units", "timeout")
    ended = before.status in ("converged", "finished", "partitioned", "stalled", "diverged")
    if ended and all(getattr(options, name) == getattr(then, name) for name in limits):
        return options, before
    if options.out and Path(options.out).expanduser().absolute() != folder:
        copy = claim_folder(options.out, "", "run.log")
        folder = shutil.copytree(folder, copy, dirs_exist_ok=True)
    if not simulated:
        options = replace(options, workers=len(before.workers) or options.workers)
    return replace(options, out=str(folder), time_unit=then.time_unit), None
