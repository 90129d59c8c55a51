"""From tensors and workspaces to the arrays that kernels take."""

import ctypes
import functools
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lddmm_torch.ops.layout import Support, Workspace, zeros

_CACHE_LINE = 64


def array(tensor: Tensor) -> np.ndarray:
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def flat_view(tensor: Tensor) -> np.ndarray:
    """For a kernel to write to, so never a copy."""
    if not tensor.is_contiguous():
        raise ValueError("expected a contiguous tensor")
    return array(tensor).reshape(-1)


def output(work: Workspace | None, name: str, shape: Sequence[int], like: Tensor) -> Tensor:
    return zeros(shape, like) if work is None else work.buffer(name, shape, like)


def scratch(*shape: int) -> np.ndarray:
    """Zeros that begin on a line of the cache, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + _CACHE_LINE // 4, np.float32)
    return room[-ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _CACHE_LINE // 4 :][:size].reshape(shape)


@functools.lru_cache(16)
def _everywhere(shape: tuple[int, ...]) -> Support:
    return Support(np.tile(np.array([0, shape[2]], np.int64), (*shape[:2], 1)), shape[2])


def support_of(work: Workspace | None, shape: Sequence[int]) -> Support:
    support = work.support if work is not None and work.support is not None else _everywhere(tuple(shape))
    if (*support.spans.shape[:2], support.width) != tuple(shape):
        raise ValueError(f"the workspace's support was not made for a grid of shape {tuple(shape)}")
    return support


def require_shape(tensor: Tensor, shape: tuple[int, ...], shared: bool = False) -> None:
    """Kernels check no bounds, so shapes are checked here. A `shared` tensor may have one item for the whole batch."""
    if tensor.shape != shape and not (shared and tensor.shape == (1, *shape[1:])):
        raise ValueError(f"expected a tensor of shape {tuple(shape)}, got {tuple(tensor.shape)}")


def columns_of(matrix: Tensor) -> np.ndarray:
    """The columns of a homogeneous 4×4 matrix, as four points."""
    columns = np.zeros((4, 4), np.float32)
    columns[:, :3] = array(matrix)[:3].T
    return columns
