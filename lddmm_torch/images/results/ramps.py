"""Maps evaluated on the voxels of a grid, a slab of planes at a time."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.ops.layout import Band, affine_image, sent

_SKEW = 1e-6  # in nodes across the whole grid, which is less than float32 resolves


class AffineRamp:
    """An affine function of the voxel index, in slabs (z, Y, X, 4).

    On a CPU the sums are NumPy's, since torch would start threads of its own within those of the pool.
    """

    def __init__(self, matrix: np.ndarray, shape: tuple[int, ...], device: torch.device) -> None:
        along_z, along_y, along_x, origin = np.pad(matrix[:3], [(0, 1), (0, 0)]).T
        row = origin + np.arange(shape[2])[:, None] * along_x
        plane = row + np.arange(shape[1])[:, None, None] * along_y
        rise = np.repeat(np.arange(shape[0])[:, None, None, None] * along_z, shape[2], 2)  # whole rows add fast
        self._plane, self._rise = (torch.from_numpy(part.astype(np.float32)).to(device) for part in (plane, rise))

    def slab(self, planes: slice) -> Tensor:
        if self._plane.device.type == "cpu":
            return torch.from_numpy(self._plane.numpy() + self._rise[planes].numpy())
        return self._plane + self._rise[planes]

    def taken_from(self, points: Tensor, planes: slice) -> np.ndarray:
        slab = self.slab(planes)
        if slab.device.type == "cpu":
            return np.subtract(points.numpy(), slab.numpy(), out=slab.numpy())
        return (points - slab).cpu().numpy()


def slabs_of_map(
    shift: Tensor, undo: Tensor | None, to_nodes: np.ndarray, from_nodes: np.ndarray, shape: tuple[int, ...]
) -> Callable[[slice], Tensor]:
    """`ops.displace` between two affine maps, as a function of a range of the grid's planes."""
    axes = np.abs(to_nodes[:3, :3]).argmax(0)  # of the nodes, for each axis of the grid
    steps, skew = to_nodes[axes, range(3)], to_nodes[:3, :3] * shape
    skew[axes, range(3)] = 0
    if undo is not None or len(set(axes)) < 3 or np.abs(skew).max() > _SKEW:
        starts, matrix = AffineRamp(to_nodes, shape, shift.device), sent(from_nodes, shift)
        return lambda planes: ops.displace(shift, starts.slab(planes), undo, matrix)
    # Along the nodes' own axes interpolation is separable, which costs a tenth as much.
    ends = AffineRamp(from_nodes @ to_nodes, shape, shift.device)
    z, y, x = (
        Band.linear(to_nodes[axis, 3] + step * np.arange(size), shift.shape[axis])
        for axis, step, size in zip(axes, steps, shape, strict=True)
    )
    moved = affine_image(shift, sent(from_nodes * [1, 1, 1, 0], shift)).permute(*axes.tolist(), 3).contiguous()
    return lambda planes: ops.separable(moved[None], (Band(z.matrix[planes]), y, x), ends.slab(planes)[None], True)[0]
