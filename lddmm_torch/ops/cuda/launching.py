"""From tensors, bands and workspaces to what kernels take, and the launch itself.

A workspace lends only its support: torch's caching allocator makes fresh buffers cheap, and kernels fill all of them.
"""

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lddmm_torch.ops.layout import Band, Placement, Workspace

BLOCK = 128  # one voxel for each thread of four warps

_tables: weakref.WeakKeyDictionary[Band | Placement, dict[torch.device, tuple[Tensor, Tensor]]]
_tables = weakref.WeakKeyDictionary()


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, but one binary serves all sizes, so that a new level or a new image compiles nothing."""
    integers = [name for name, kind in inspect.get_annotations(function).items() if kind in (tl.int32, tl.int64)]
    return triton.jit(function, do_not_specialize=integers)


def blocks(size: int) -> int:
    return -(-size // BLOCK)


def launch(compiled: Any, items: int, size: int, *arguments: Any) -> None:
    """Run one thread for each of the `size` voxels of each item. Tensors that are written must be contiguous."""
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    if len(devices := {x.device for x in tensors}) > 1:
        raise RuntimeError(f"expected all tensors on one device, but found {sorted(map(str, devices))}")
    if size + BLOCK >= 2**31:
        raise ValueError(f"a volume of {size} values is too large for the CUDA kernels")
    with torch.cuda.device_of(tensors[0]):
        compiled[(items * blocks(size),)](*(x.contiguous() if isinstance(x, Tensor) else x for x in arguments), BLOCK)


@contextlib.contextmanager
def in_place(tensor: Tensor) -> Iterator[Tensor]:
    """A contiguous tensor for a kernel to change, whose values end up in the given one."""
    dense = tensor.contiguous()
    yield dense
    if dense is not tensor:
        tensor.copy_(dense)


def total(partial_sums: Tensor) -> Tensor:
    """Add up (B, ...) the sums that blocks left. Unlike atomic additions, this gives the same bits every time."""
    return partial_sums.flatten(1).sum(1, dtype=torch.float64).float()


def expect(tensor: Tensor, *shape: int, shared: bool = False) -> int:
    """Check a shape, as kernels cannot, and give the stride between items: 0 if one is `shared` by the batch."""
    if tensor.shape == shape:
        return tensor.shape[1:].numel()
    if shared and tensor.shape == (1, *shape[1:]):
        return 0
    raise ValueError(f"expected a tensor of shape {shape}, got {tuple(tensor.shape)}")


@functools.cache
def one(dtype: torch.dtype, device: torch.device) -> Tensor:
    """With a stride of 0 this stands for a mask or a weight that was not given."""
    return torch.ones(1, dtype=dtype, device=device)


def mask_of(work: Workspace | None, shape: Sequence[int], like: Tensor) -> tuple[Tensor, int]:
    """The support as booleans, and the stride between them."""
    if work is None or work.support is None:
        return one(torch.bool, like.device), 0
    mask = work.support.mask(like.device)
    expect(mask, *shape)
    return mask, 1


def tables_of(owner: Band | Placement, like: Tensor) -> tuple[Tensor, Tensor]:
    """A band's `runs` or a placement's `cells`, copied to the device once and kept as long as their owner lives."""
    copies = _tables.setdefault(owner, {})
    if like.device not in copies:
        indices, weights = owner.runs if isinstance(owner, Band) else owner.cells
        copies[like.device] = (
            torch.from_numpy(indices.astype(np.int32)).to(like.device, non_blocking=True),
            torch.from_numpy(weights).to(like.device, non_blocking=True),
        )
    return copies[like.device]
