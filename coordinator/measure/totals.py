"""Add up the hosts' counts, including those of workers that were since replaced."""

from typing import Any

import numpy as np

from ...experiment.plan import Plan
from ...optim.vectors import Array, Indices
from ...protocol.control import Note

_SUMS = ("refusals", "messages", "overrun", "lag", "rings", "cpu")


class Totals:
    def __init__(self, plan: Plan, hosts: list[Indices]) -> None:
        self.plan = plan
        self.ends = [plan.ends(nodes) for nodes in hosts]
        self.latest: list[Note] = [{} for _ in hosts]
        self._retired = np.zeros(len(plan.network.edges))
        self._retired_sums: list[dict[str, float]] = [dict.fromkeys(_SUMS, 0.0) for _ in hosts]

    def retire(self, host: int) -> None:
        """Keep what a lost worker last reported."""
        counts, self.latest[host] = self.latest[host], {}
        if counts:
            np.add.at(self._retired, self.ends[host], counts["led"])
            for key in _SUMS:
                self._retired_sums[host][key] += counts.get(key, 0)

    @property
    def retired_exchanges(self) -> int:
        return int(self._retired.sum())

    def per_host(self, key: str) -> list[float]:
        pairs = zip(self._retired_sums, self.latest, strict=True)
        return [old[key] + new.get(key, 0) for old, new in pairs]

    def total(self, key: str) -> float:
        return sum(self.per_host(key))

    def exchanges(self) -> Array:
        """For each edge."""
        counts = self._retired.copy()
        for ends, report in zip(self.ends, self.latest, strict=True):
            if report:
                np.add.at(counts, ends, report["led"])
        return counts

    def measured_delays(self) -> Array:
        """For each edge, the longer of its two ends' running means."""
        took = np.zeros(len(self._retired))
        for ends, report in zip(self.ends, self.latest, strict=True):
            if report:
                np.maximum.at(took, ends, report["took"])
        return took

    def edge_rows(self, asked: Array, expected: Array, units: float) -> list[tuple[Any, ...]]:
        network, counts = self.plan.network, self.exchanges()
        columns = (network.delay, self.measured_delays(), asked, expected, counts / (units or 1))
        rows = zip(
            network.edges.tolist(), counts.tolist(), *(c.tolist() for c in columns), strict=True
        )
        return [
            ("i", "j", "source", "target", "exchanges", "delay", "measured_delay", "attempt_rate",
             "expected_rate", "achieved_rate"),
            *((i, j, network.names[i], network.names[j], int(n), *rest) for (i, j), n, *rest in rows),
        ]  # fmt: skip
