"""Our networks written again in torch, against which hand-written gradients are tested."""

import itertools

import numpy as np
import torch


def double(values, grad=False):
    return torch.tensor(np.asarray(values), dtype=torch.float64, requires_grad=grad)


def reference(weights, sizes, inputs, activation=torch.tanh):
    values, start = inputs, 0
    for index, (rows, columns) in enumerate(itertools.pairwise(sizes)):
        end = start + rows * columns
        values = activation(values) if index else values
        values = values @ weights[start:end].reshape(rows, columns) + weights[end : end + columns]
        start = end + columns
    return values


def close(ours, theirs, tolerance=1e-4):
    theirs = theirs.detach().numpy() if torch.is_tensor(theirs) else theirs
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())
