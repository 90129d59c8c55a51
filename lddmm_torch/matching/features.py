"""Levels whose images are replaced by features that have a direction: MIND descriptors, and diffusion tensors."""

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.reverse import moving_in_fixed_world
from lddmm_torch.matching.symmetric import SymmetricMismatch
from lddmm_torch.matching.volume import Volume, filtered
from lddmm_torch.nn.mind import MINDDescriptor
from lddmm_torch.ops.layout import index_grid
from lddmm_torch.transforms.tensors import to_channels, to_matrices

MARGIN = 6  # voxels of the moving image that are kept around the fixed box
_FROBENIUS = np.sqrt([1, 2, 1, 2, 2, 1], dtype=np.float32)  # each off-diagonal component stands for two


def described(descriptor: MINDDescriptor, unit: float, level: Level, world: np.ndarray) -> Level:
    """The level with MIND descriptors for images. The moving one is first resampled, so that their offsets agree."""
    moving = moving_in_fixed_world(level, world, MARGIN)
    grid = moving.grid
    flat, shrink = level.ndim == 2, level.spacing / unit
    lengths = (descriptor.distance or unit) * shrink, descriptor.sigma * shrink
    describe = MINDDescriptor(distance=lengths[0], sigma=lengths[1], spacing=grid.spacing[flat:].tolist())

    def descriptors(values: Tensor) -> Tensor:
        """Less one, so that a uniform background is zero as it is in images."""
        return (describe(values[:, :, 0])[:, :, None] if flat else describe(values)) - 1

    moved_grid = type(grid)(grid.shape, world @ grid.affine)
    fixed = Volume(descriptors(level.fixed.values), level.grid, level.fixed.mask)
    return Level(
        fixed,
        Volume(descriptors(moving.values), moved_grid, moving.mask),
        level.spacing,
        level.ndim,
        level.reach,
        False,
    ).trusting(level.trust)


def invariants(volume: Volume) -> Volume:
    """Of a tensor image, what no rotation changes: the mean diffusivity, and the size of the rest."""
    xx, xy, yy, xz, yz, zz = volume.values.unbind(1)
    mean = (xx + yy + zz) / 3
    rest = (xx - mean) ** 2 + (yy - mean) ** 2 + (zz - mean) ** 2 + 2 * (xy**2 + xz**2 + yz**2)
    return Volume(torch.stack([mean, 2 * rest.sqrt()], 1), volume.grid, volume.mask)


def weighted_tensors(volume: Volume) -> Volume:
    """Components scaled so that their squared difference is the Frobenius one."""
    return Volume(volume.values * volume.values.new_tensor(_FROBENIUS).view(6, 1, 1, 1), volume.grid, volume.mask)


class TensorMismatch(Mismatch):
    """Compares weighted tensors. Each calibration turns the fixed ones by the map's local rotation (finite strain)."""

    def calibrate(self, nodes: Tensor) -> None:
        self.settle(nodes)
        identity = index_grid(self.nodes.shape, nodes)
        traced = nodes.any(-1, keepdim=True)
        shift = (nodes - identity).where(traced, 0)[0, ..., :3]
        slopes = torch.stack(torch.gradient(shift, dim=(0, 1, 2)), -1).flatten(-2).movedim(-1, 0)
        in_index = filtered(slopes[None], self.placement.bands)[0].movedim(0, -1).unflatten(-1, (3, 3)).cpu().numpy()
        axes = self.nodes.affine[:3, :3]
        tensors = self.level.values[0].movedim(0, -1).cpu().numpy() / _FROBENIUS
        tissue = tensors.any(-1)
        left, _, right = np.linalg.svd(self.world[:3, :3] @ axes @ (in_index[tissue] + np.eye(3)) @ np.linalg.inv(axes))
        turn = left @ right
        tensors[tissue] = to_channels(turn @ to_matrices(tensors[tissue]) @ turn.swapaxes(-1, -2))
        self.term.fixed = torch.from_numpy(tensors * _FROBENIUS).movedim(-1, 0)[None].contiguous().to(nodes.device)


class SymmetricTensorMismatch(SymmetricMismatch, TensorMismatch):
    """Turns the tensors as one does, and weighs the voxels as the other does."""
