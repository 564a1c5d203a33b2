"""Explore every interleaving of the real agents, with bounded exchanges and failures.

In each state, every dual equals the sum of its ledgers, and the ends of a reconciled link that
agree on the count have opposite flows. Where nothing more must happen, all links are up, no node
is locked, and all flows cancel. Values are dyadic, so the arithmetic is exact.
"""

import pickle
import sys
from math import inf

import common
import numpy as np

from lossnet.methods.catalogue import METHODS
from lossnet.node.host import Host
from lossnet.node.schedules.node_locks import NodeLockAgent
from lossnet.optim.objectives import Average
from lossnet.protocol.framing import PeerError
from lossnet.protocol.handshake import HOLDING, IDLE
from lossnet.protocol.specs import EdgeSpec, NodeSpec, Settings

PAIR, PATH, TRIANGLE = [(0, 1)], [(0, 1), (1, 2)], [(0, 1), (0, 2), (1, 2)]
BUDGETS = ("exchanges", "resets", "give-ups", "restarts")


class Violation(Exception):
    pass


class Connection:
    """Each end is new, open or closed, and has what is still on its way to it."""

    def __init__(self, i, j):
        self.ends = {i: "new", j: "new"}
        self.inbound = {i: [], j: []}


class Sender:
    def __init__(self, connection, peer):
        self.connection, self.peer = connection, peer

    def __call__(self, message):
        if self.connection.ends[self.peer] != "closed":
            self.connection.inbound[self.peer].append(message)


class World(Host):
    def __init__(self, method, edges, budgets):
        super().__init__(Settings())
        self.left = dict(zip(BUDGETS, budgets, strict=True))
        self.connections = {edge: [] for edge in edges}
        for i in range(1 + max(j for _, j in edges)):
            ends = [EdgeSpec(k, sum(e) - i) for k, e in enumerate(edges) if i in e]
            agent = self.add(
                NodeSpec(i, str(i), ends), Average(np.array([8.0**i]), 1.0), METHODS[method]
            )
            agent.rng, agent.running, self.ends = None, True, {}
            for edge in agent.edges:
                edge.lead = 3.0
        while moves := self.due():
            self.do(moves[0])

    def set(self, alarm, at):
        """Clocks are choices here."""

    def edge(self, i, j):
        return next(edge for edge in self.agents[i].edges if edge.peer == j)

    def between(self, i, j):
        return self.connections[min(i, j), max(i, j)]

    def sever(self, agent, edge, now, why):
        i = agent.index
        connections = self.between(i, edge.peer)
        for connection in list(connections):
            state = connection.ends[i]
            # A dial in progress outlives the node's state, as it does in a worker.
            if state == "open":
                connection.ends[i], connection.inbound[i] = "closed", []
                agent.link_down(now, edge)
            if set(connection.ends.values()) == {"closed"}:
                connections.remove(connection)

    def due(self):
        """What will happen sooner or later."""
        moves = []
        for (i, j), connections in self.connections.items():
            if all(connection.ends[i] == "closed" for connection in connections):
                moves.append(("accept", i, j))
            for connection in connections:
                for a, b in ((i, j), (j, i)):
                    if connection.ends[a] == "new":
                        moves.append(("welcome", a, b))
                    elif connection.ends[a] == "open":
                        moves += [("deliver", a, b)] * bool(connection.inbound[a])
                        moves += [("notice", a, b)] * (connection.ends[b] == "closed")
        for i, agent in self.agents.items():
            if isinstance(agent, NodeLockAgent):
                moves += [("elapse", i, agent.partner.peer)] if agent.state == HOLDING else []
            else:
                moves += sorted(("elapse", i, edge.peer) for edge in agent.holding)
        return moves

    def possible(self):
        """What may happen, while its budget lasts."""
        moves = [("restarts", i, i) for i in self.agents]
        for i, agent in self.agents.items():
            for edge in agent.edges:
                if isinstance(agent, NodeLockAgent):
                    free = agent.state == IDLE
                else:
                    free = edge.peer < i and edge not in agent.open and edge not in agent.holding
                linked = any(c.ends[i] == "open" for c in self.between(i, edge.peer))
                moves += [("exchanges", i, edge.peer)] * (free and edge.ready)
                moves += [("resets", i, edge.peer)] * linked
                moves += [("give-ups", i, edge.peer)] * (not edge.ready)
        return [move for move in moves if self.left[move[0]]]

    def do(self, move):
        kind, i, j = move
        agent = self.agents[i]
        if kind in self.left:
            self.left[kind] -= 1
        if kind == "restarts":
            self.wipe(agent, 0.0, "restarted")
            agent.running = True
            return
        edge, connections = self.edge(i, j), self.between(i, j)
        rlnm = isinstance(agent, NodeLockAgent)
        if kind == "accept":
            self.sever(self.agents[j], self.edge(j, i), 0.0, "connected again")
            connections.append(connection := Connection(i, j))
            connection.ends[j] = "open"
            self.agents[j].link_up(0.0, self.edge(j, i), Sender(connection, i))
        elif kind == "welcome":
            connections[-1].ends[i] = "open"
            agent.link_up(0.0, edge, Sender(connections[-1], j))
        elif kind == "deliver":
            connection = next(c for c in connections if c.ends[i] == "open")
            agent.ring_at = inf  # a refusal during a busy-check is like one while asking
            agent.receive(0.0, edge, connection.inbound[i].pop(0))
        elif kind in ("notice", "resets"):
            self.sever(agent, edge, 0.0, "reset")
        elif kind == "give-ups":
            agent.give_up(0.0, edge)
        elif kind == "exchanges":
            agent.target = edge
            agent.ring(0.0) if rlnm else agent.ring(edge, 0.0)
        elif rlnm:
            agent.settle(agent.until)
        else:
            agent.apply(edge, agent._withdraw(edge)[4], 0.0, 1.0)

    def key(self):
        def lock(agent):
            if not isinstance(agent, NodeLockAgent):
                held = sorted((item[1], item[4][1:]) for item in agent.held)
                return tuple(sorted(edge.peer for edge in agent.open)), tuple(held)
            partner = agent.partner.peer if agent.state != IDLE else None
            return agent.state, partner, agent.step[1:] if agent.state == HOLDING else None

        nodes = tuple(
            (
                (a.sampler.snapshot(0.0), a.method.conserved()),
                lock(a),
                *((e.ready, e.entry.epoch, e.entry.count, e.entry.flow) for e in a.edges),
            )
            for a in self.agents.values()
        )
        wires = tuple(
            tuple((*c.ends.values(), *map(tuple, c.inbound.values())) for c in connections)
            for connections in self.connections.values()
        )
        return nodes, wires, tuple(self.left.values())

    def check(self, final):
        for i, agent in self.agents.items():
            if agent.method.conserved() != sum(edge.entry.flow for edge in agent.edges):
                raise Violation(f"the dual of node {i} is not the sum of its flows")
            if final and not agent.at_rest():
                raise Violation(f"node {i} is stuck")
        for i, j in self.connections:
            near, far = self.edge(i, j), self.edge(j, i)
            level = (near.entry.epoch, near.entry.count) == (far.entry.epoch, far.entry.count)
            if final and not (level and near.ready and far.ready):
                raise Violation(f"the ledgers of edge {i}-{j} never meet")
            if level and near.entry.flow != -far.entry.flow:
                raise Violation(f"the flows of edge {i}-{j} do not cancel")


def explore(method, edges, budgets):
    """The number of states. A Violation carries the moves that lead to it."""
    start = World(method, edges, budgets)
    seen, stack = {start.key()}, [(start, ())]
    while stack:
        world, path = stack.pop()
        try:
            due = world.due()
            world.check(final=not due)
            saved, before = pickle.dumps(world), path
            for move in due + world.possible():
                after, path = pickle.loads(saved), (*before, move)
                for agent in after.agents.values():  # states are compared by identity
                    agent.state = sys.intern(getattr(agent, "state", ""))
                after.do(move)
                if (key := after.key()) not in seen:
                    seen.add(key)
                    stack.append((after, path))
        except (Violation, PeerError) as error:
            raise Violation(f"{error}, after {path}") from None
    return len(seen)


CASES = [
    ("cacdm", PAIR, (3, 2, 2, 1)),
    ("cacdm", PAIR, (2, 1, 1, 2)),
    ("overlap", PAIR, (3, 2, 2, 1)),
    ("cacdm", PATH, (2, 1, 1, 1)),
    ("overlap", PATH, (2, 1, 1, 1)),
    ("cacdm", TRIANGLE, (4, 0, 0, 0)),
    ("cacdm", TRIANGLE, (2, 1, 0, 0)),
]

if __name__ == "__main__":
    rows = [
        (
            method,
            " ".join(f"{i}-{j}" for i, j in edges),
            *budgets,
            f"{explore(method, edges, budgets):,}",
        )
        for method, edges, budgets in CASES
    ]
    common.print_table(["method", "edges", *BUDGETS, "states, all sound"], rows)
