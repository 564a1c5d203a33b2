"""A task with 25 million parameters, and one with next to none to measure its memory against."""

from dataclasses import replace

import torch
from torch import nn

import lossnet


def network(width):
    inner = [layer for _ in range(6) for layer in (nn.Linear(width, width), nn.ReLU())]
    return nn.Sequential(nn.Linear(16, width), *inner, nn.Linear(width, 2))


inputs = torch.randn(256, 16, generator=torch.Generator().manual_seed(0))
large = lossnet.TorchTask(
    model=lambda: network(2040),
    optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.01, momentum=0.9),
    loss=nn.functional.cross_entropy,
    train=torch.utils.data.TensorDataset(inputs, (inputs[:, 0] > 0).long()),
)
tiny = replace(large, model=lambda: network(8))
