"""Decentralized gradient descent with momentum: a method with a parameter of its own.

lossnet simulate --graph cycle:10 --method examples/heavy_ball.py:HeavyBall --beta 0.8
"""

import lossnet


class HeavyBall(lossnet.RoundMethod):
    exact = False
    beta = lossnet.Parameter(0.5, "the share of the last move that is kept", low=0, high=1)

    def start(self):
        self.x = self.before = self.origin

    def update(self, sent, received):
        move = self.beta * (self.x - self.before) - self.gamma * self.grad(self.x)
        self.x, self.before = self.mix(sent, received) + move, self.x
