"""A small convolutional network learns to read digits that are drawn here, so nothing is downloaded.

lossnet simulate --problem examples/digits.py:task --graph cycle:8 --split dirichlet:0.5 \\
    --straggler-nodes 2,6 --slowdown 10 --batch 32 --epochs 15
"""

import torch
from torch import nn
from torch.utils.data import TensorDataset

import lossnet

# Each digit as the strokes that light up on a seven-segment display.
DIGITS = ["abcdef", "bc", "abdeg", "abcdg", "bcfg", "acdfg", "acdefg", "abc", "abcdefg", "abcdfg"]
ROWS = {
    "a": (1, 2),
    "g": (5, 6),
    "d": (9, 10),
    "f": (1, 6),
    "b": (1, 6),
    "e": (5, 10),
    "c": (5, 10),
}
COLUMNS = dict.fromkeys("agd", (3, 9)) | dict.fromkeys("fe", (3, 4)) | dict.fromkeys("bc", (8, 9))


def drawn(count, seed):
    """Noisy 12 × 12 images, each shifted a little."""
    clean = torch.zeros(10, 1, 12, 12)
    for digit, strokes in enumerate(DIGITS):
        for stroke in strokes:
            clean[digit, 0, slice(*ROWS[stroke]), slice(*COLUMNS[stroke])] = 1
    rng = torch.Generator().manual_seed(seed)
    labels = torch.randint(10, (count,), generator=rng)
    shifts = torch.randint(-1, 2, (count, 2), generator=rng).tolist()
    images = torch.stack([clean[k].roll(by, (1, 2)) for k, by in zip(labels, shifts, strict=True)])
    return TensorDataset(images + 0.4 * torch.randn(images.shape, generator=rng), labels)


def network():
    return nn.Sequential(
        nn.Conv2d(1, 8, 3),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Dropout(0.1),
        nn.Linear(200, 10),
    )


task = lossnet.TorchTask(
    model=network,
    optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.05),
    loss=nn.functional.cross_entropy,
    train=drawn(8000, seed=0),
    test=drawn(2000, seed=1),
    rate=lambda done: 1 - done,
)
