"""Tasks on Fashion-MNIST (Zalando). Run as a program, this file is a bare PyTorch loop."""

import gzip
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

import lossnet

IMAGES = Path("/usr/share/datasets/fashion-mnist")  # Debian's package dataset-fashion-mnist


def rows(part):
    def read(name, skip):
        return torch.tensor(np.frombuffer(gzip.open(IMAGES / name).read(), "u1", offset=skip))

    images = read(f"{part}-images-idx3-ubyte.gz", 16).view(-1, 784).float()
    return TensorDataset(images.sub_(73).div_(90), read(f"{part}-labels-idx1-ubyte.gz", 8).long())


def convolutional():
    def block(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 5, 2, 2), nn.BatchNorm2d(outputs), nn.ReLU()

    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)), *block(1, 8), *block(8, 16), nn.Flatten(), nn.Linear(784, 10)
    )


small = lossnet.TorchTask(
    model=lambda: nn.Sequential(nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10)),
    optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.05),
    loss=nn.functional.cross_entropy,
    train=rows("train"),
    test=rows("t10k"),
    rate=lambda done: min(1, 2 * (1 - done)),
)
normed = replace(small, model=convolutional)


def bare(task, steps):
    """Central training in batches of 32: the steps a second, and the test accuracy."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    optimizer = task.optimizer((model := task.model()).parameters())
    (images, labels), rate = task.train.tensors, optimizer.param_groups[0]["lr"]
    order = torch.cat([torch.randperm(len(labels)) for _ in range(1 + 32 * steps // len(labels))])
    began = time.perf_counter()
    for k, batch in enumerate(order.split(32)[:steps]):
        optimizer.param_groups[0]["lr"] = rate * task.rate(k / steps)
        optimizer.zero_grad()
        task.loss(model(images[batch]), labels[batch]).backward()
        optimizer.step()
    speed, (images, labels) = steps / (time.perf_counter() - began), task.test.tensors
    with torch.no_grad():
        return speed, (model.eval()(images).argmax(1) == labels).double().mean().item()


if __name__ == "__main__":
    print("ready", flush=True)
    sys.stdin.readline()
    print(bare(globals()[sys.argv[1]], int(sys.argv[2]))[0])
