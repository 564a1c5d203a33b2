"""A neural network with one hidden layer, for ten classes numbered from 0. It states no σ and no L.

lossnet simulate --graph cycle:8 --problem examples/network.py:Network --l2 1e-4 \\
    --data train-images-idx3-ubyte.gz --test t10k-images-idx3-ubyte.gz --split dirichlet:0.3 \\
    --method nids --batch 64 --step-size 8 --step-decay 500 --tol 0 --max-units 3000 --timeout 5min
"""

import numpy as np

HIDDEN, CLASSES = 64, 10


class Network:
    def __init__(self, node):
        self.X, self.y = node.X, node.y.astype(int)
        self.share, self.l2 = len(self.y) / node.total_rows, node.l2
        rng, inputs = np.random.default_rng(0), node.X.shape[1]  # all nodes start at the same point
        first = rng.normal(size=inputs * HIDDEN) * (2 / inputs) ** 0.5
        self.start = np.concatenate([first, rng.normal(size=HIDDEN * CLASSES) / HIDDEN**0.5])

    def forward(self, w, X):
        first, second = (
            w[: -HIDDEN * CLASSES].reshape(-1, HIDDEN),
            w[-HIDDEN * CLASSES :].reshape(HIDDEN, -1),
        )
        hidden = np.maximum(X @ first, 0)
        scores = hidden @ second
        scores -= scores.max(axis=1, keepdims=True)
        return hidden, second, scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))

    def grad(self, w, rows=None):
        X, y = (self.X, self.y) if rows is None else (self.X[rows], self.y[rows])
        hidden, second, log_chances = self.forward(w, X)
        miss = (np.exp(log_chances) - np.eye(CLASSES)[y]) / len(y)
        back = (miss @ second.T) * (hidden > 0)
        return self.share * (
            np.concatenate([(X.T @ back).ravel(), (hidden.T @ miss).ravel()]) + self.l2 * w
        )

    def loss(self, w):
        log_chances = self.forward(w, self.X)[2]
        return self.share * (
            self.l2 / 2 * w @ w - log_chances[np.arange(len(self.y)), self.y].mean()
        )

    def predict(self, w, X):
        return self.forward(w, X)[2].argmax(axis=1)
