"""Load users' objectives and rules.

A description is one of {path, name, source}, {pickle} and {each: {node: pickle}}, which only the
launcher's own channel carries, or {path, name, sha256}, which names a file on the worker's host.
"""

import hashlib
import linecache
import pickle
import sys
import types
from pathlib import Path
from typing import Any

from ..optim.custom import UserCodeError, call
from ..protocol.control import Note


def fingerprint(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()


def load_code(code: Note | None) -> Any:
    if code is None:
        return None
    if "pickle" in code:
        return call("unpickling", pickle.loads, code["pickle"])
    if "each" in code:
        return lambda shard: pickle.loads(code["each"][str(shard.index)])
    path, name, source = code["path"], code["name"], code["source"]
    module = types.ModuleType(f"lossnet_user_{fingerprint(source)[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if not Path(path).exists():
        lines = source.decode(errors="replace").splitlines(keepends=True)
        linecache.cache[path] = (len(source), None, lines, path)
    if (folder := str(Path(path).parent)) not in sys.path:
        sys.path.append(folder)
    call(path, exec, call(path, compile, source, path, "exec"), vars(module))
    if not callable(found := getattr(module, name, None)):
        known = [key for key, value in vars(module).items()
                 if getattr(value, "__module__", None) == module.__name__]  # fmt: skip
        raise UserCodeError(
            f"{path} has no class or function {name!r}; it has {', '.join(known) or 'none'}"
        )
    return found


def read_code(reference: Note | None) -> Note | None:
    """Fill in the source of a file that the coordinator only named."""
    if reference is None:
        return None
    path = reference["path"]
    try:
        source = Path(path).read_bytes()
    except OSError as error:
        raise UserCodeError(f"{path} must exist on every worker's host: {error.strerror}") from None
    if fingerprint(source) != reference["sha256"]:
        raise UserCodeError(f"{path} differs from the coordinator's copy")
    return {"path": path, "name": reference["name"], "source": source}
