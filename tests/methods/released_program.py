"""A program for version 0.2.0, with a method of its own on each schedule. Do not update it."""

import json
from dataclasses import replace

import lossnet


class Rounds(lossnet.Method):
    schedule = "rounds"
    step_size = 0.2
    compressors, vectors = ("float32",), 2

    def start(self):
        self.x = self.origin
        self.tracker = self.slope = self.grad(self.x)

    def message(self):
        return self.x, self.tracker

    def longest(self):
        return 2 * len(self.origin)

    def update(self, sent, received):
        x, tracker = self.mix(sent, received)
        self.x, old = x - self.gamma * self.tracker, self.slope
        self.slope = self.grad(self.x)
        self.tracker = tracker + self.slope - old


class NodeLocks(lossnet.Method):
    schedule = "node locks"
    survives = frozenset({"outage", "restart", "loss"})

    def start(self):
        self.x = self.origin - self.grad(self.origin)

    def task(self, edge):
        return self.x

    def solve(self, task):
        return task

    def answer(self, edge, own, offer):
        return (own - offer) * self.constants["share"], ()

    def apply(self, edge, offer, answer, gains, sign):
        self.x = self.x + sign * answer
        return sign * answer

    def repair(self, edge, gain):
        self.x = self.x + gain

    @classmethod
    def tuning(cls, facts, rates):
        plain = super().tuning(facts, rates)
        return replace(plain, numbers=plain.numbers | {"share": 0.4})

    @classmethod
    def units_needed(cls, facts, tuning, folds, slack):
        return 2 * super().units_needed(facts, tuning, folds, slack)


class EdgeLocks(lossnet.Method):
    schedule = "edge locks"

    def start(self):
        self.x = self.origin - self.grad(self.origin)

    def exchange(self, edge, sent, received):
        self.x = self.x + (received - sent) / 6


class Broadcast(lossnet.Method):
    """Push-sum, on a graph whose nodes all have the same degree."""

    schedule = "broadcast"

    def start(self):
        self.x = self.total = self.origin - self.grad(self.origin)
        self.weight = 1.0
        self.share = self.total, self.weight

    def point(self):
        return self.x

    def pace(self):
        return 1.5

    def descend(self, gradient, point):
        parts = len(self.node.neighbours) + 1
        self.total, self.weight = self.share = self.total / parts, self.weight / parts

    def message(self):
        return self.share

    def hear(self, edge, received):
        self.total, self.weight = self.total + received[0], self.weight + received[1]
        self.x = self.total / self.weight


if __name__ == "__main__":
    options = {"graph": "cycle:4", "data": [1.0, 2.0, 4.0, 9.0], "tol": 1e-10}
    results = [
        lossnet.simulate(**options, method=Rounds, compress="float32"),
        lossnet.simulate(**options, method=NodeLocks, fault="crash:node=1,at=5,back=15"),
        lossnet.simulate(**options, method=EdgeLocks),
        lossnet.simulate(**options, method=Broadcast),
        lossnet.run(**options, method=NodeLocks, workers=2),
    ]
    print(json.dumps([[r.status, r.x[0], r.units_to_tol] for r in results]))
