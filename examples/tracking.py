"""Gradient tracking as a method of your own.

lossnet compare --simulate --graph cycle:10 --methods nids,examples/tracking.py:Tracking
"""

import lossnet


class Tracking(lossnet.RoundMethod):
    step_size = 0.1

    def start(self):
        self.x = self.origin
        self.tracker = self.slope = self.grad(self.x)

    def message(self):
        return self.x, self.tracker

    def update(self, sent, received):
        x, tracker = self.mix(sent, received)
        self.x = x - self.gamma * self.tracker
        old, self.slope = self.slope, self.grad(self.x)
        self.tracker = tracker + self.slope - old
