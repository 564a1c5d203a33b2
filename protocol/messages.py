"""What neighbours say to each other."""

import struct
from math import inf
from typing import Any, TypeAlias

import numpy as np

from ..optim.vectors import Vector
from .framing import Body, PeerError, head, unpack

# A message is (kind, count, detail, vector). It is a plain tuple because this is the hot path.
Message: TypeAlias = tuple[int, int, Any, Vector]

# kind     count             detail          vector
REQUEST = 0  # ledger count  delay in units  none
BUSY = 1  # 0                none            none
OFFER = 2  # ledger count    delay in units  the sender's estimate
COMMIT = 3  # ledger count   the gains       the step
LEDGER = 4  # ledger count   epoch           the flow
ROUND = 5  # round           delay in units  the sender's estimate

NAMES = ("REQUEST", "BUSY", "OFFER", "COMMIT", "LEDGER", "ROUND")
REFUSAL: Message = (BUSY, 0, None, None)
MAX_HEADER = 128

_REFUSAL_FRAME = head(REFUSAL[:3])
_FLOAT = struct.Struct("<d")
_WIRE = np.dtype("<f8")
_COPY_BELOW = 2048  # numbers; joining a short body to its header is cheaper than a gathered write


def encode(message: Message) -> bytes | tuple[bytes, memoryview]:
    """The frame, in two pieces when the vector is too long to copy."""
    vector = message[3]
    if vector is None:
        return _REFUSAL_FRAME if message is REFUSAL else head(message[:3])
    if type(vector) is float:
        return head(message[:3], 8) + _FLOAT.pack(vector)
    array = np.ascontiguousarray(vector, _WIRE)
    if array.size < _COPY_BELOW:
        return head(message[:3], array.nbytes) + array.tobytes()
    return head(message[:3], array.nbytes), array.data.cast("B")


def decode(header: bytes, body: Body, dim: int, scalar: bool) -> Message:
    """Parse and check one frame. With `scalar`, the vector comes back as a float."""
    fields = unpack(header)
    if type(fields) is not tuple or len(fields) != 3:
        raise PeerError("a message header is not [kind, count, detail]")
    kind, count, detail = fields
    if type(kind) is not int or type(count) is not int or count < 0:
        valid = False
    elif kind in (REQUEST, OFFER, ROUND):
        valid = type(detail) is float and 0 <= detail < inf
    elif kind == COMMIT:
        valid = type(detail) is tuple
        for gain in detail if valid else ():
            valid = valid and type(gain) is float and -inf < gain < inf
    elif kind == LEDGER:
        valid = type(detail) is int and detail >= 0
    else:
        valid = kind == BUSY and detail is None
    if not valid:
        raise PeerError(f"malformed message {fields!r:.80}")
    size = 8 * dim if kind >= OFFER else 0
    if len(body) != size:
        raise PeerError(f"wrong shape: {NAMES[kind]} has {len(body)} bytes of data, not {size}")
    if not size:
        return kind, count, detail, None
    return kind, count, detail, _FLOAT.unpack(body)[0] if scalar else np.frombuffer(body, _WIRE)
