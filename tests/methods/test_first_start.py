"""A user's method knows its step and its edges' weights whenever it starts."""

import numpy as np
import pytest

import lossnet

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")


def weighted(schedule):
    class Weighted(lossnet.Method):
        step_size = 0.25

        def start(self):
            self.x = self.origin + 1 / self.gamma + 1 / self.node.neighbours[0].weight

        def message(self):
            return self.x, 1.0

        def update(self, *_): ...

        exchange = hear = descend = update

    Weighted.schedule = schedule
    return Weighted


@pytest.mark.parametrize(
    ("driver", "schedule"),
    [(lossnet.simulate, s) for s in ("rounds", "node locks", "edge locks", "broadcast")]
    + [(lossnet.run, s) for s in ("edge locks", "broadcast")],
)
def test_the_first_start_can_divide_by_the_step(driver, schedule):
    result = driver(graph="cycle:3", method=weighted(schedule), tol=0, max_units=20, workers=2)
    assert result.status == "finished", result.message
    # L is 1 in averaging, and a triangle's Metropolis weights are a third.
    assert np.ravel([node.x for node in result.nodes]) == pytest.approx([4 + 3] * 3)
    assert result.curve["error"][0] == result.error and result.messages > 0
