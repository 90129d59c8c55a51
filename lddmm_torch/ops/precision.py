"""Products of matrices that none of torch's settings can round.

`torch.set_float32_matmul_precision` and autocast cut the factors of a float32 product to 11 or 8 bits, which misplaces
a point by a third of a voxel or more on an axis of 1,024. Neither touches float64, so products are taken in that.
"""

import torch
from torch import Tensor


def _widened(factor: Tensor) -> Tensor:
    # MPS has no float64.
    return factor if factor.is_mps else factor.to(torch.promote_types(factor.dtype, torch.float64))


def product(first: Tensor, *others: Tensor) -> Tensor:
    """`first @ second @ ...`, in the dtype of the first. Its derivatives are as exact as its value."""
    result = _widened(first)
    for factor in others:
        result = result @ _widened(factor)
    return result.to(first.dtype)
