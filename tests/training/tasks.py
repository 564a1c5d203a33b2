"""Small tasks, and plain PyTorch loops to check lossnet against."""

import copy

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset

import lossnet


def blobs(rows, seed=0, classes=4):
    rng = torch.Generator().manual_seed(seed)
    labels = torch.randint(classes, (rows,), generator=rng)
    return TensorDataset(torch.randn(rows, 6, generator=rng) + 3 * torch.eye(6)[labels], labels)


def network(*middle):
    return nn.Sequential(nn.Linear(6, 12), *middle, nn.Tanh(), nn.Linear(12, 4))


def task(**changes):
    given = {"model": lambda: network(), "loss": cross_entropy, "train": blobs(400)}
    given |= {"optimizer": lambda p: torch.optim.SGD(p, lr=0.1), "test": blobs(300, 1)}
    return lossnet.TorchTask(**given | changes)


def first_model(task, seed=0):
    torch.manual_seed(seed)
    return task.model()


def vector(model):
    return parameters_to_vector(model.parameters()).detach()


def step(model, optimizer, inputs, labels):
    optimizer.zero_grad()
    cross_entropy(model(inputs), labels).backward()
    optimizer.step()


def local_loop(task, rounds, steps, rate=1.0, momentum=0.0):
    """FedAvg, or with momentum DiLoCo, whose outer step is PyTorch's own Nesterov."""
    common = first_model(task)
    models = [copy.deepcopy(common) for _ in task.train]
    optimizers = [task.optimizer(model.parameters()) for model in models]
    z, rows = vector(common).clone().requires_grad_(), sum(map(len, task.train))
    outer = torch.optim.SGD([z], lr=rate, momentum=momentum, nesterov=momentum > 0)
    for _ in range(rounds):
        z.grad = torch.zeros_like(z)
        for model, optimizer, own in zip(models, optimizers, task.train, strict=True):
            vector_to_parameters(z.detach().clone(), model.parameters())
            for _ in range(steps):
                step(model, optimizer, *own.tensors)
            z.grad += len(own) / rows * (z.detach() - vector(model))
        outer.step()
    return z.detach()


def accuracy(model, dataset):
    inputs, labels = dataset.tensors
    return (model(inputs).argmax(1) == labels).double().mean().item()
