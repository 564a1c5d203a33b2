"""The real agents, with every step chosen by the test."""

import pytest
from explore import PAIR, PATH, TRIANGLE, Violation, World, explore

from lossnet.node.schedules.pairwise import PairwiseAgent
from lossnet.protocol.framing import PeerError
from lossnet.protocol.ledger import Entry
from lossnet.protocol.messages import COMMIT


@pytest.mark.parametrize(
    ("method", "edges", "budgets"),
    [
        ("cacdm", PAIR, (2, 1, 1, 1)),
        ("overlap", PAIR, (2, 1, 1, 1)),
        ("cacdm", TRIANGLE, (3, 0, 0, 0)),
        ("cacdm", PATH, (2, 1, 0, 0)),
        ("cacdm", PATH, (1, 0, 1, 1)),
        ("overlap", PATH, (1, 1, 0, 1)),
    ],
)
def test_every_interleaving_is_sound(method, edges, budgets):
    assert explore(method, edges, budgets) > 1000


def test_the_exploration_fails_without_reconciliation(monkeypatch):
    monkeypatch.setattr(Entry, "reconcile", lambda *entry: None)
    with pytest.raises(Violation, match="never meet"):
        explore("cacdm", PAIR, (1, 1, 0, 0))


def test_the_exploration_fails_without_epochs(monkeypatch):
    monkeypatch.setattr(Entry, "give_up", lambda self: self._replace(0, self.count, 0.0))
    with pytest.raises(Violation, match="do not cancel"):
        explore("cacdm", PAIR, (1, 1, 1, 0))


def test_the_exploration_finds_a_lock_that_is_never_released(monkeypatch):
    monkeypatch.setattr(
        "lossnet.node.schedules.node_locks.NodeLockAgent.abandon", lambda *args: None
    )
    with pytest.raises(Violation):
        explore("cacdm", PAIR, (1, 1, 0, 0))


def play(world, script):
    for line in script.split(","):
        kind, i, j = line.split()
        world.do((kind, int(i), int(j)))


def drain(world):
    while moves := world.due():
        world.do(moves[0])
    return [agent.method.conserved() for agent in world.agents.values()]


def test_crossing_requests_are_both_refused():
    world = World("cacdm", PAIR, (9, 9, 9, 9))
    play(world, "exchanges 0 1, exchanges 1 0")
    assert drain(world) == [0, 0]
    assert [agent.refusals for agent in world.agents.values()] == [1, 1]


def test_a_lost_commit_is_made_up_for():
    world = World("cacdm", PAIR, (9, 9, 9, 9))
    play(world, "exchanges 0 1, deliver 1 0, deliver 0 1, elapse 0 1, resets 1 0")
    assert [agent.method.conserved() for agent in world.agents.values()] == [7, 0]
    assert drain(world) == [7, -7]


def test_a_repeated_commit_is_not_applied():
    world = World("cacdm", PAIR, (9, 9, 9, 9))
    play(world, "exchanges 0 1")
    assert drain(world) == [7, -7]
    play(world, "exchanges 0 1, deliver 1 0")
    with pytest.raises(PeerError, match="COMMIT of exchange 0 during 1"):
        world.agents[1].receive(0.0, world.edge(1, 0), (COMMIT, 0, (1.0, 3.0), -3.5))
    assert world.agents[1].method.conserved() == -7


def test_a_deadline_grows_with_the_edges_delay():
    world = World("cacdm", PAIR, (9, 9, 9, 9))
    world.grace = 25.0
    agent, edge = world.agents[0], world.edge(0, 1)
    assert isinstance(agent, PairwiseAgent)
    edge.hold = 100.0
    play(world, "exchanges 0 1")
    agent.patrol(400.0)
    assert edge.ready
    agent.patrol(430.0)
    assert not edge.ready
