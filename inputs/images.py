"""A file of images that is replaced whole or not at all.

"lossnet checkpoint 1\\n" | for each image: its length (u64), its CRC-32 (u32), its bytes
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError

VERSION = 1
_HEAD = struct.Struct("<QI")


@contextlib.contextmanager
def writing(path: Path, kind: str) -> Iterator[Callable[[Any], None]]:
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("wb") as file:

            def add(content: Any) -> None:
                file.write(_HEAD.pack(len(content), zlib.crc32(content)))
                file.write(content)

            file.write(f"lossnet {kind} {VERSION}\n".encode())
            yield add
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class Images:
    """They are read one at a time, since each may be several times a model."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._places = path, []
        with path.open("rb") as file:
            name, _, version = file.readline(80).decode(errors="replace").strip().rpartition(" ")
            if name != f"lossnet {kind}":
                raise InputError(f"{path} is not a lossnet {kind}")
            if version != str(VERSION):
                raise InputError(
                    f"{path} has version {version}, and this lossnet reads {VERSION}; upgrade it"
                )
            while len(head := file.read(_HEAD.size)) == _HEAD.size:
                size, check = _HEAD.unpack(head)
                self._places.append((file.tell(), size, check))
                if file.tell() + size > path.stat().st_size:
                    break
                file.seek(size, os.SEEK_CUR)

    def __getitem__(self, number: int) -> Any:
        if number < len(self._places):
            at, size, check = self._places[number]
            if at + size <= self.path.stat().st_size:
                content = np.fromfile(self.path, np.uint8, size, offset=at)
                if zlib.crc32(content.data) == check:
                    return content
        raise InputError(f"{self.path} is damaged")
