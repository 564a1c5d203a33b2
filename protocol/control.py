"""What the coordinator and a worker say to each other: msgpack maps that may hold arrays."""

import math
from typing import Any, TypeAlias

import msgpack
import numpy as np

from .framing import PREFIX, Body, PeerError, unpack

Note: TypeAlias = dict[str, Any]

MAX_HEADER = 1 << 26
MAX_BODY = (1 << 32) - 1
_TYPES = (np.dtype("<f8"), np.dtype("<i8"))


def encode(note: Note) -> list[Body]:
    """The frame in pieces. Each array lies in the body, and the header says where."""
    pieces: list[Body] = []
    size = 0

    def place(value: Any) -> Any:
        nonlocal size
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot send {type(value).__name__}")
        code = int(value.dtype.kind in "iub")
        array = np.ascontiguousarray(value, _TYPES[code])
        reference = msgpack.ExtType(code, msgpack.packb((size, value.shape)))
        if array.size:
            pieces.append(array.reshape(-1).data.cast("B"))
        size += array.nbytes
        return reference

    header = msgpack.packb(note, default=place)
    return [PREFIX.pack(len(header), size) + header, *pieces]


def decode(header: bytes, body: Body) -> Note:
    def fetch(code: int, reference: bytes) -> Any:
        if code not in (0, 1):
            raise PeerError(f"unknown array type {code}")
        offset, shape = unpack(reference)
        if any(type(side) is not int for side in shape):
            raise PeerError("malformed array shape")
        return np.frombuffer(body, _TYPES[code], math.prod(shape), offset).reshape(shape)

    note = unpack(header, ext_hook=fetch)
    if not isinstance(note, dict) or not isinstance(note.get("kind"), str):
        raise PeerError("a control message is not a map with a kind")
    return note
