"""Sorting a flat tensor. On a CPU NumPy's vector code is about ten times as fast as torch's."""

import numpy as np
import torch
from torch import Tensor


def ascending(values: Tensor) -> Tensor:
    return torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values


def argsorted(values: Tensor) -> Tensor:
    return torch.from_numpy(np.argsort(values.numpy())) if values.is_cpu else values.argsort()
