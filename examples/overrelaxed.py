"""Over-relaxed gossip, a custom update rule: step past the pair's midpoint.

lossnet compare --simulate --graph cycle:20 --methods cdm,examples/overrelaxed.py:OverRelaxed
"""

import lossnet


class OverRelaxed(lossnet.UpdateRule):
    omega = 1.5  # any factor under 2 still lowers the dual function

    def step(self, gap, edge):
        return self.omega * edge.descend(gap)
