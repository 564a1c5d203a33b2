"""Huber regression, a custom objective that gives only its gradient.

lossnet run --problem examples/huber.py:Huber --data examples/outliers.csv --target y
"""

import numpy as np


class Huber:
    delta = 1.0  # residuals larger than this count linearly

    def __init__(self, node):
        self.X, self.y, self.total = node.X, node.y, node.total_rows
        # The nodes' functions are summed, so each takes its rows' share of the penalty.
        self.sigma = node.l2 * len(node.y) / self.total
        self.L = self.sigma + np.linalg.norm(node.X, 2) ** 2 / self.total

    def grad(self, w):
        slopes = np.clip(self.X @ w - self.y, -self.delta, self.delta)
        return self.X.T @ slopes / self.total + self.sigma * w
