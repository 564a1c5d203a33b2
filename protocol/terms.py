"""What a wave carries: a node's term, cut into pieces, and the total that the wave makes of all terms."""

from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from .compression import Compressor
from .framing import PeerError
from .tree_messages import PIECE

Value = TypeVar("Value")


class Unlike(PeerError):
    """Two nodes' terms differ in size or kind, so that they cannot be added."""


class Term:
    """A piece is a value at a node, and a payload on the wire. Neither is ever changed in place."""

    size: int  # the same at all nodes
    pieces: int

    def own(self, piece: int) -> Any:
        raise NotImplementedError

    def add(self, one: Any, other: Any) -> Any:
        """It must give the same bits in either order."""
        raise NotImplementedError

    def read(self, piece: int, payload: Any) -> Any:
        raise NotImplementedError

    def write(self, piece: int, value: Any, accounts: bool) -> Any:
        """Of two ends that write the same total, one `accounts` for what rounding leaves out."""
        return value

    def keep(self, piece: int, payload: Any) -> Any:
        """Take a piece of the total, and return the payload to pass on."""
        raise NotImplementedError

    def place(self, piece: int) -> memoryview | None:
        """Where a link may read that piece of the total to."""
        return None


class Sum(Term):
    """Vectors that add up. With no vector, the node's term is zero."""

    def __init__(self, vector: Any, size: int, dtype: Any) -> None:
        self.vector, self.size = vector, size
        self.total = np.empty(size, dtype)  # it takes memory only as it is filled
        self._length = PIECE // self.total.itemsize
        self.pieces = max(1, -(-size // self._length))

    def span(self, piece: int) -> slice:
        return slice(piece * self._length, min((piece + 1) * self._length, self.size))

    def own(self, piece: int) -> Any:
        span = self.span(piece)
        return np.zeros_like(self.total[span]) if self.vector is None else self.vector[span]

    def add(self, one: Any, other: Any) -> Any:
        return one + other

    def read(self, piece: int, payload: Any) -> Any:
        wanted = self.total[self.span(piece)]
        if not addable(payload, wanted):
            raise Unlike(f"wrong shape: a piece of a sum is not {len(wanted)} {wanted.dtype}")
        return payload

    def keep(self, piece: int, payload: Any) -> Any:
        kept, value = self.total[self.span(piece)], self.read(piece, payload)
        if not np.may_share_memory(kept, value):
            kept[:] = value
        return kept

    def place(self, piece: int) -> memoryview | None:
        return self.total[self.span(piece)].data.cast("B") if self.size else None


class Scaled(Sum):
    """`factor` times the vector, which is never held whole."""

    def __init__(self, vector: Any, size: int, dtype: Any, factor: float) -> None:
        super().__init__(vector, size, dtype)
        self.factor = factor

    def own(self, piece: int) -> Any:
        return self.factor * super().own(piece)


class Gathered(Sum):
    """`factor` times several arrays in a row, which are never joined."""

    def __init__(self, arrays: Sequence[Any], dtype: Any, factor: float) -> None:
        self.starts = [0, *accumulate(array.size for array in arrays)]
        super().__init__(arrays, self.starts[-1], dtype)
        self.factor = factor

    def own(self, piece: int) -> Any:
        span = self.span(piece)
        value = (np.empty if self.factor else np.zeros)(span.stop - span.start, self.total.dtype)
        k = bisect(self.starts, span.start) - 1
        while self.factor and k < len(self.vector) and (start := self.starts[k]) < span.stop:
            array, low, high = (
                self.vector[k],
                max(span.start, start),
                min(span.stop, self.starts[k + 1]),
            )
            flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
            part = value[low - span.start : high - span.start]
            np.multiply(flat[low - start : high - start], self.factor, out=part, dtype=value.dtype)
            k += 1
        return value


class Coded(Scaled):
    """Compressed pieces. What a node's rounding leaves out joins its term in the next wave."""

    def __init__(
        self, vector: Any, size: int, dtype: Any, factor: float, spec: str, owed: Any
    ) -> None:
        super().__init__(vector, size, dtype, factor)
        self.spec, self.owed = spec, owed
        self.left_out = np.zeros(size, dtype)

    def _coder(self, piece: int) -> Compressor:
        return Compressor(self.spec, len(self.total[self.span(piece)]), self.total.dtype)

    def own(self, piece: int) -> Any:
        return super().own(piece) + (0 if self.owed is None else self.owed[self.span(piece)])

    def read(self, piece: int, payload: Any) -> Any:
        if type(payload) is not bytes:
            raise Unlike("wrong shape: a piece of a sum is not compressed")
        return self._coder(piece).unpack(payload)

    def write(self, piece: int, value: Any, accounts: bool) -> Any:
        code = self._coder(piece).pack(value)
        if accounts:
            self.left_out[self.span(piece)] += value - self.read(piece, code)
        return code

    def keep(self, piece: int, payload: Any) -> Any:
        super().keep(piece, payload)
        return payload

    def place(self, piece: int) -> memoryview | None:
        return None


class Chain(Term):
    """Two sums in one wave."""

    def __init__(self, first: Sum, second: Sum) -> None:
        self.parts = first, second
        self.size, self.pieces = first.size + second.size, first.pieces + second.pieces

    def _find(self, piece: int) -> tuple[Sum, int]:
        first, second = self.parts
        return (first, piece) if piece < first.pieces else (second, piece - first.pieces)

    def own(self, piece: int) -> Any:
        part, piece = self._find(piece)
        return part.own(piece)

    def add(self, one: Any, other: Any) -> Any:
        return one + other

    def read(self, piece: int, payload: Any) -> Any:
        part, piece = self._find(piece)
        return part.read(piece, payload)

    def write(self, piece: int, value: Any, accounts: bool) -> Any:
        part, piece = self._find(piece)
        return part.write(piece, value, accounts)

    def keep(self, piece: int, payload: Any) -> Any:
        part, piece = self._find(piece)
        return part.keep(piece, payload)

    def place(self, piece: int) -> memoryview | None:
        part, piece = self._find(piece)
        return part.place(piece)


class Tally(Term, Generic[Value]):
    """Small records, such as who is there, that a function merges."""

    size, pieces = 0, 1
    total: Value

    def __init__(self, record: Value, merge: Callable[[Value, Value], Value]) -> None:
        self.record, self.merge = record, merge

    def own(self, piece: int) -> Value:
        return self.record

    def add(self, one: Value, other: Value) -> Value:
        return self.merge(one, other)

    def read(self, piece: int, payload: Any) -> Value:
        if type(payload) is not bytes:
            raise Unlike("numbers came where a record was due")
        try:
            return msgspec.msgpack.decode(payload, type=type(self.record))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise PeerError(f"malformed record on the tree: {error!s:.200}") from None

    def write(self, piece: int, value: Value, accounts: bool) -> bytes:
        return msgspec.msgpack.encode(value)

    def keep(self, piece: int, payload: Any) -> Any:
        self.total = self.read(piece, payload)
        return payload


def addable(one: Any, other: Any) -> bool:
    arrays = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    return arrays and (one.shape, one.dtype) == (other.shape, other.dtype)
