"""Waves on trees of the bare core, with the messages in a seeded order."""

from random import Random

import networkx as nx
import numpy as np
import pytest

from lossnet.protocol import tree_messages
from lossnet.protocol.framing import Decoder, PeerError
from lossnet.protocol.terms import Sum, Tally, Unlike
from lossnet.protocol.tree import Neighbour, Tree
from lossnet.protocol.tree_messages import HELLO, PART, PIECE, TOTAL


class Forest:
    def __init__(self, graph, seed=0, window=float("inf")):
        self.rng, self.wires, self.sent = Random(seed), {}, []
        self.trees = {i: Tree(i, graph[i], window) for i in graph}
        for i, tree in self.trees.items():
            tree.plant({j: i < j for j in graph[i]})
        for edge in graph.edges:
            self.connect(*edge)
        self.deliver()

    def connect(self, i, j):
        for a, b in ((i, j), (j, i)):
            self.wires[a, b] = wire = []
            self.trees[a].link_down(b)
            self.trees[a].link_up(b, wire.append)

    def deliver(self, most=10**9):
        while most and (busy := [ends for ends, wire in self.wires.items() if wire]):
            a, b = self.rng.choice(busy)
            self.sent.append((a, b, message := self.wires[a, b].pop(0)))
            self.trees[b].receive(a, message)
            most -= 1

    def give(self, vectors):
        for i in self.rng.sample(list(self.trees), len(self.trees)):
            self.trees[i].contribute(Sum(vectors[i], len(vectors[i]), vectors[i].dtype))
            self.deliver(self.rng.randrange(4))

    def totals(self):
        self.deliver()
        return [tree.take().total for tree in self.trees.values()]


@pytest.mark.parametrize("seed", range(20))
def test_all_nodes_end_a_wave_on_the_same_bits_after_two_messages_an_edge(seed):
    forest = Forest(graph := nx.random_labeled_tree(2 + seed, seed=seed), seed)
    vectors = np.random.default_rng(seed).lognormal(0, 8, (len(graph), 5)).astype("f4")
    forest.sent.clear()
    forest.give(vectors)
    totals = forest.totals()
    assert len({total.tobytes() for total in totals}) == 1
    np.testing.assert_allclose(totals[0], vectors.sum(axis=0, dtype="f8"), rtol=1e-5)
    assert len(forest.sent) == 2 * len(graph.edges)


@pytest.mark.parametrize("window", [1, float("inf")])
@pytest.mark.parametrize("seed", range(5))
def test_a_long_vector_goes_in_pieces_and_survives_resets(seed, window):
    forest = Forest(graph := nx.random_labeled_tree(5, seed=seed), seed, window)
    vectors = np.random.default_rng(seed).integers(0, 99, (5, 3 * PIECE // 8 + 7)).astype(float)
    forest.give(vectors)
    for _ in range(4):
        forest.deliver(3)
        forest.connect(*forest.rng.choice(list(graph.edges)))
    assert all((total == vectors.sum(axis=0)).all() for total in forest.totals())
    assert max(m[3].nbytes for *_, m in forest.sent if m[0] >= PART) == PIECE


def test_a_piece_is_passed_on_before_the_next_arrives():
    forest, size = Forest(nx.path_graph(3)), 2 * PIECE // 8
    for i in (0, 1):
        forest.trees[i].contribute(Sum(np.ones(size), size, "f8"))
    forest.deliver(1)
    assert [(m[0], m[2][0], m[3][0]) for m in forest.wires[1, 2]] == [(PART, 0, 2.0)]


def test_a_total_is_read_straight_into_its_place():
    forest, size = Forest(nx.path_graph(2)), PIECE // 8
    near, far = forest.trees.values()
    near.contribute(term := Sum(np.ones(size), size, "f8"))
    forest.deliver()
    far.contribute(Sum(np.full(size, 2.0), size, "f8"))
    decoder = Decoder(256, PIECE)
    decoder.place = lambda header: near.place(1, TOTAL, 0, 0)
    frame = b"".join(tree_messages.encode(forest.wires[1, 0].pop()))
    (whole,) = [f for at in range(0, len(frame), 9000) for f in decoder.feed(frame[at : at + 9000])]
    message = tree_messages.decode(*whole)
    assert np.shares_memory(message[3], term.total)
    near.receive(1, message)
    assert (near.take().total == 3).all()


def test_terms_of_unlike_sizes_are_not_summed():
    with pytest.raises(Unlike, match=r"has [23] numbers, and another's [23]"):
        forest = Forest(nx.path_graph(2))
        forest.give([np.ones(2), np.ones(3)])
        forest.deliver()


def test_after_a_give_up_the_rest_sum_over_a_new_tree():
    forest = Forest(nx.path_graph(4))
    forest.trees[0].neighbours[3], forest.trees[3].neighbours[0] = Neighbour(), Neighbour()
    forest.connect(0, 3)
    forest.deliver()
    for i in (0, 2):
        forest.trees[i].link_down(1)
        forest.trees[i].give_up(1)
    del forest.trees[1]
    forest.deliver()
    forest.give({i: np.array([10.0**i]) for i in forest.trees})
    assert [total[0] for total in forest.totals()] == [1101.0] * 3


@pytest.mark.parametrize(
    "message",
    [
        (HELLO, 0, (0, 0, 0, 1, 0, 0.0), None),
        (TOTAL, 0, (0, 1, 0.0), np.ones(1)),
        (PART, 0, (1, 1, 0.0), np.ones(1)),
        (PART, 3, (0, 1, 0.0), np.ones(1)),
    ],
)
def test_a_message_out_of_turn_is_refused(message):
    with pytest.raises(PeerError):
        Forest(nx.path_graph(2)).trees[0].receive(1, message)


@pytest.mark.parametrize("payload", [b"\xc1", b"\xa1x", np.ones(1)])
def test_a_malformed_record_is_refused(payload):
    with pytest.raises(PeerError):
        Tally(3, max).read(0, payload)
