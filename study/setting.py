"""The one rule for whether two runs are the same setting. Comparing, resuming and reports use it."""

import json
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..experiment.options import CODE, MACHINE, ROLES, SETTING, VARIANT, Options
from ..experiment.values import assigned
from ..results.provenance import resolve

Signature = dict[str, Any]


def role_of(name: str) -> str:
    """Of an entry of a signature. Those that are no options are a user's method's parameters."""
    return SETTING if name == "engine" else ROLES.get(name, VARIANT)


def described(options: Options) -> tuple[dict[str, Any], dict[str, str]]:
    """The options as a run folder would record them, and the checksums of their inputs."""
    with tempfile.TemporaryDirectory() as scratch:
        table = resolve(options, Path(scratch))
    sums = table.pop("provenance")["sha256"]
    return table, sums


def signature(table: Mapping[str, Any], checksums: Mapping[str, str], simulated: bool) -> Signature:
    """Every option that can change a figure, with each input's content in place of its path."""
    found: Signature = {"engine": "simulator" if simulated else "cluster"}
    for name, role in ROLES.items():
        if role == MACHINE and simulated:
            continue
        value = table.get(name, getattr(Options, name))
        if name in checksums:
            is_code = name in CODE and ".py:" in str(value)
            value = [checksums[name], str(value).rpartition(":")[2] * is_code]
        elif name == "target" and str(value).startswith(("/", "./", "../")):
            value = Path(value).name  # its content counts with the data's
        found[name] = bool(value) if name == "dask" else value
    found |= assigned(found.pop("parameter"))
    return dict(json.loads(json.dumps(found, default=str)))


def differing(
    signatures: Collection[Signature], roles: Collection[str] = (SETTING, MACHINE)
) -> list[str]:
    """The options of these roles in which the signatures are not all alike."""
    if len({signature["engine"] for signature in signatures}) > 1:
        roles = set(roles) - {MACHINE}
    first = next(iter(signatures))
    own = [name for signature in signatures for name in signature if name not in ROLES]
    names = [name for name in dict.fromkeys([*first, *own]) if role_of(name) in roles]
    return [n for n in names if any(other.get(n) != first.get(n) for other in signatures)]
