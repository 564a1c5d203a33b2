import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lossnet.protocol import auth, control, messages
from lossnet.protocol.framing import PREFIX, Decoder, PeerError, head

numbers = st.floats(allow_nan=False, allow_infinity=False)
counts = st.integers(0, 2**63)
vectors = st.lists(numbers, min_size=3, max_size=3).map(np.array)
valid = st.one_of(
    st.tuples(st.just(messages.REQUEST), counts, st.floats(0, 1e9), st.none()),
    st.just(messages.REFUSAL),
    st.tuples(st.sampled_from([messages.OFFER, messages.ROUND]), counts, st.floats(0, 9), vectors),
    st.tuples(st.just(messages.COMMIT), counts, st.lists(numbers, max_size=8).map(tuple), vectors),
    st.tuples(st.just(messages.LEDGER), counts, counts, vectors),
)
anything = st.recursive(
    st.none() | st.booleans() | st.integers(-9, 9) | st.floats() | st.binary(max_size=4),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(max_size=4), inner),
)


def frames(data, piece, max_body=24):
    decoder = Decoder(messages.MAX_HEADER, max_body)
    return [f for at in range(0, len(data), piece) for f in decoder.feed(data[at : at + piece])]


@given(st.lists(valid, max_size=6), st.integers(1, 200))
def test_messages_survive_any_cutting(sent, piece):
    data = b"".join(map(messages.encode, sent))
    np.testing.assert_equal([messages.decode(*f, 3, False) for f in frames(data, piece)], sent)


def test_a_long_vector_is_sent_without_a_copy():
    vector = np.arange(100_000.0)
    header, body = messages.encode((messages.OFFER, 1, 1.0, vector))
    assert np.shares_memory(np.frombuffer(body), vector)
    (frame,) = frames(header + bytes(body), 65_521, vector.nbytes)
    np.testing.assert_array_equal(messages.decode(*frame, len(vector), False)[3], vector)


@given(anything, st.sampled_from([0, 8, 24]))
def test_any_header_is_valid_or_a_peer_error(header, size):
    packed, body = head(header)[8:], bytes(size)
    with contextlib.suppress(PeerError):
        assert messages.encode(messages.decode(packed, body, 3, False)) == head(header, size) + body
    with contextlib.suppress(PeerError):
        assert isinstance(control.decode(packed, body)["kind"], str)
    with pytest.raises(PeerError):
        auth.Greeting(b"secret", None).receive(packed)


@given(st.binary(max_size=300), st.integers(1, 50))
def test_any_bytes_give_frames_within_the_limits_or_a_peer_error(data, piece):
    with contextlib.suppress(PeerError):
        assert all(len(h) <= messages.MAX_HEADER and len(b) <= 24 for h, b in frames(data, piece))


def test_limits_name_their_cause():
    with pytest.raises(PeerError, match="oversized"):
        frames(PREFIX.pack(4, 2**32 - 1), 8)
    with pytest.raises(PeerError, match="wrong shape"):
        messages.decode(head((messages.OFFER, 0, 1.0))[8:], bytes(16), 3, False)
    with pytest.raises(PeerError, match="not valid msgpack"):
        control.decode(b"\x91" * 100_000, b"")


def test_control_notes_carry_arrays():
    note = {"kind": "k", "a": np.arange(6.0).reshape(2, 3).T, "b": (np.arange(2), np.empty((0, 4)))}
    (frame,) = Decoder(999, 999).feed(b"".join(control.encode(note)))
    np.testing.assert_equal(control.decode(*frame), note)


def greet(caller, listener):
    proof = caller.receive(listener.opening()[8:])
    caller.receive(listener.receive(proof[8:])[8:])
    return proof


def test_both_ends_prove_the_secret_and_a_proof_works_once():
    caller, listener = auth.Greeting(b"the secret", (3, 4)), auth.Greeting(b"the secret", None)
    proof = greet(caller, listener)
    assert caller.done and listener.done and listener.claim == (3, 4)
    assert b"the secret" not in proof
    with pytest.raises(PeerError, match="wrong secret"):
        auth.Greeting(b"the secret", None).receive(proof[8:])
    with pytest.raises(PeerError, match="wrong secret"):
        greet(auth.Greeting(b"another", (3, 4)), auth.Greeting(b"the secret", None))


def test_a_listener_cannot_reflect_the_callers_proof():
    caller = auth.Greeting(b"the secret", ())
    proof = caller.receive(head(("lossnet", auth.VERSION, b"n" * 16))[8:])
    with pytest.raises(PeerError, match="wrong secret"):
        caller.receive(head(("lossnet", auth.VERSION, proof[-32:]))[8:])
