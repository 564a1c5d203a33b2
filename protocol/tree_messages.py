"""What neighbours on the tree schedule say to each other.

A message is (kind, wave, detail, payload), as on the other schedules. Its detail is a few whole numbers
and then a stamp: the time at which it would arrive if the machine itself took none.
"""

from math import inf
from typing import Any, TypeAlias

import numpy as np

from .framing import Body, PeerError, head, unpack

Message: TypeAlias = tuple[int, int, Any, Any]

# kind        detail, before the stamp                          payload
HELLO = 10  # the epoch, is it its parent, its life, pieces heard  none
EPOCH = 11  # the epoch, is it its parent                          none
PING = 12
PONG = 13
PART = 14  # the piece, the size of the whole                      a partial sum
TOTAL = 15  # the same                                             the sum of all
_FIELDS = {HELLO: 5, EPOCH: 3, PING: 0, PONG: 0, PART: 2, TOTAL: 2}

PIECE = 1 << 19  # bytes
MAX_BODY = 32 * PIECE  # a note on the members goes whole
_TYPES = {size: np.dtype(f"<f{size}") for size in (4, 8)}


def _head(message: Message) -> tuple[bytes, int]:
    """The header's last field is the bytes of one number, or 0 where the body is not an array."""
    payload = message[3]
    if isinstance(payload, np.ndarray):
        return head((*message[:3], payload.itemsize), payload.nbytes), payload.nbytes
    size = len(payload or b"")
    return head((*message[:3], 0), size), size


def encode(message: Message) -> bytes | tuple[Body, ...]:
    (start, size), payload = _head(message), message[3]
    body = payload.data.cast("B") if isinstance(payload, np.ndarray) and size else payload
    if size < 1 << 14:
        return b"".join((start, body)) if size else start
    return start, body


def frame_size(message: Message) -> int:
    start, size = _head(message)
    return len(start) + size


def read_header(header: bytes) -> tuple[int, int, Any, int]:
    fields = unpack(header)
    if type(fields) is tuple and tuple(map(type, fields)) == (int, int, tuple, int):
        kind, wave, detail, width = fields
        if (
            wave >= 0
            and len(detail) == _FIELDS.get(kind, -2) + 1
            and all(type(field) is int and field >= 0 for field in detail[:-1])
            and type(detail[-1]) is float
            and 0 <= detail[-1] < inf
            and (not width or (width in _TYPES and kind >= PART))
        ):
            return kind, wave, detail, width
    raise PeerError(f"malformed message on the tree: {fields!r:.80}")


def decode(header: bytes, body: Body) -> Message:
    kind, wave, detail, width = read_header(header)
    if len(body) and (kind < PART or len(body) % (width or 1)):
        raise PeerError(f"wrong shape: {len(body)} bytes of data in a message on the tree")
    if kind < PART:
        return kind, wave, detail, None
    return kind, wave, detail, np.frombuffer(body, _TYPES[width]) if width else bytes(body)
