import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lossnet.protocol import auth, codec, messages, orders, reports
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
        assert isinstance(codec.decode(packed, body, orders.Order), orders.Order)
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
        codec.decode(b"\x91" * 100_000, b"", orders.Order)


def test_control_notes_carry_arrays():
    x = np.arange(6.0).reshape(2, 3).T
    note = reports.Reply(7, reports.Sample(x, np.empty((0, 4)), np.int64(5)))
    (frame,) = Decoder(999, 999).feed(b"".join(codec.encode(note)))
    sample = codec.decode(*frame, reports.Report).answer
    np.testing.assert_array_equal(sample.x, x)
    assert (sample.slopes.shape, sample.exchanges) == ((0, 4), 5)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"kind": "rest", "rounds": "3", "wait": 1.0, "hurry": True}, r"Expected `int`.*rounds"),
        ({"kind": "rest", "rounds": 3, "wait": 1.0}, "missing required field `hurry`"),
        ({"kind": "log", "line": "a report, not an order"}, "'log'"),
        ({"kind": "boot"}, "'boot'"),
    ],
)
def test_control_notes_are_checked_as_they_arrive(header, cause):
    with pytest.raises(PeerError, match=cause):
        codec.decode(head(header)[8:], b"", orders.Order)


def test_a_message_may_hold_several_arrays_where_the_method_says_so():
    sent = (messages.OFFER, 2, 1.0, (np.ones(3), np.arange(6.0).reshape(2, 3).T, 0.5))
    (frame,) = frames(b"".join(messages.encode(sent)), 7, 99)
    np.testing.assert_equal(messages.decode(*frame, 3, False, several=True), sent)
    with pytest.raises(PeerError, match=r"not .kind, count, detail"):
        messages.decode(*frame, 3, False)
    with pytest.raises(PeerError, match="wrong shape"):
        messages.decode(frame[0], frame[1][8:], 3, False, several=True)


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
