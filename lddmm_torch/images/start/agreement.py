"""How well the directions of two images' edges agree: under given maps, or under every shift at once.

Directions do not depend on the contrast, and where they are unrelated their agreement is zero on average. So a sum
over the overlap does not favour a large overlap for its size, as a sum of squared local correlations does.
"""

import functools
import math
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid, apply_matrix
from lddmm_torch.matching.volume import Volume, box_band, boxes, filtered, resampled
from lddmm_torch.ops.layout import Band, Bands


def coverage(volume: Volume, matrices: np.ndarray, grid: Grid) -> Tensor:
    """How far a volume has data, and is unmasked, where the matrices take the voxels of a grid."""
    rim = (np.array(volume.grid.shape) > 1).astype(int)
    known = torch.ones_like(volume.values[:, :1]) if volume.mask is None else volume.mask
    known = pad(known, rim[::-1].repeat(2).tolist())
    return resampled(known, volume.grid.resliced(known.shape[2:], -rim), matrices, grid)


@functools.lru_cache(128)
def _central(size: int) -> Band:
    return Band(np.gradient(np.eye(size), axis=0))


def _differences(shape: tuple[int, ...], axis: int) -> Bands:
    return tuple(_central(n) if a == axis else box_band(n, 0) for a, n in enumerate(shape))


def directions(values: Tensor, known: Tensor | None) -> Tensor:
    """The tensors n nᵀ of the edges' normals, less what is usual around each voxel, as channels (B, K, Z, Y, X).

    A dot product of two is their Frobenius one. They are zero where the image is flat or has no data.
    """
    shape = tuple(values.shape[2:])
    around = functools.partial(filtered, bands=boxes(values, [constants.USUAL_RADIUS] * 3))
    # A slope counts only if nearly all of its neighbourhood is known.
    trusted = torch.ones_like(values[:, :1])
    if known is not None:
        trusted = (filtered(known, boxes(known, (1, 1, 1))) * 10 - 9).relu_()
    for axis in (axis for axis in (2, 3, 4) if values.shape[axis] > 3):
        # On a face the differences are one-sided, which would give both images the same false direction.
        trusted.select(axis, 0).zero_()
        trusted.select(axis, -1).zero_()
    share, slopes = trusted / (around(trusted) + 1e-3), []
    for axis in (axis for axis in range(3) if shape[axis] > 1):
        slope = filtered(values, _differences(shape, axis)) * trusted
        slopes.append(slope - share * around(slope))  # shading has a slope too, but the same one all around
    pairs = list(combinations_with_replacement(slopes, 2))
    products = [(a * b).sum(1, keepdim=True) for a, b in pairs]
    size = torch.stack([product for product, (a, b) in zip(products, pairs, strict=True) if a is b]).sum(0)
    typical = _totals(size) / _totals(size.sqrt()).clamp(min=1e-20)
    scale = 1 / (size + (constants.FAINT_EDGE * typical).square().view(-1, 1, 1, 1, 1) + 1e-8)
    tensors = torch.cat([x if a is b else x * math.sqrt(2) for x, (a, b) in zip(products, pairs, strict=True)], 1)
    tensors, edge = tensors.mul_(scale), size.mul_(scale)
    return tensors.sub_(around(tensors).mul_(edge / (around(edge) + 1e-3)))


def _totals(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)


def strength(tensors: Tensor) -> Tensor:
    return tensors.square().sum(1, keepdim=True)


def deviations(products: Tensor, variance: Tensor, ndim: int) -> Tensor:
    """Sums of products of directions, in the standard deviations that the sums of products of strengths give them."""
    # A symmetric tensor without its trace has this many components, over which a product of unrelated ones spreads.
    components = ndim * (ndim + 1) // 2 - 1
    return products / (variance.clamp(min=0) / components + 1).sqrt()


def _fast_length(size: int) -> int:
    """The next length that has no prime factor above 5."""
    while 30 ** size.bit_length() % size:
        size += 1
    return size


def _moved(moving: Volume, matrices: np.ndarray, grid: Grid) -> Tensor:
    return directions(resampled(moving.values, moving.grid, matrices, grid), coverage(moving, matrices, grid))


class Judge:
    """Scores maps from the fixed world to the moving one, for two volumes of about one resolution.

    The score is the sum of the products of the images' directions, in the standard deviations that this sum would have
    if the voxels were unrelated.
    """

    def __init__(self, fixed: Volume, moving: Volume, ndim: int) -> None:
        self.grid, self.moving, self.ndim = fixed.grid, moving, ndim
        self.fixed = directions(fixed.values, fixed.mask)
        self.strength = strength(self.fixed)

    @staticmethod
    def _independent(matrices: np.ndarray) -> np.ndarray:
        """A stretched image has no more independent voxels than it had before."""
        return np.sqrt(np.abs(np.linalg.det(matrices)).clip(max=1))

    def __call__(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores (B,), and the correlations of the directions at shared edges."""
        scores, correlations = self._figures(_moved(self.moving, matrices, self.grid))
        return scores * self._independent(matrices), correlations

    def of_warped(self, values: Tensor, known: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        """The same for images that lie on the fixed grid already."""
        return self._figures(directions(values, known))

    def _figures(self, moving: Tensor) -> tuple[np.ndarray, np.ndarray]:
        products, both = _totals(self.fixed * moving), self.strength * strength(moving)
        found = torch.stack([deviations(products, _totals(both), self.ndim), products / (_totals(both.sqrt()) + 1e-9)])
        scores, correlations = found.cpu().numpy().astype(np.float64)
        return scores, correlations

    def canvas(self, matrices: np.ndarray) -> Grid:
        """The grid along the fixed one's axes that holds the whole moving image under each of the matrices."""
        corners = self.moving.grid.corners().reshape(-1, 3)
        index = self.grid.to_index(np.concatenate([apply_matrix(back, corners) for back in np.linalg.inv(matrices)]))
        return self.grid.resliced((np.ptp(index, axis=0).round() + 1).astype(int).tolist(), index.min(0))

    def best_shifts(self, matrices: np.ndarray, peaks: int) -> tuple[np.ndarray, np.ndarray]:
        """Each matrix after the shifts at the highest peaks of its score (B·peaks, 4, 4), and those scores."""
        own, canvas = self.grid, self.canvas(matrices)
        moving = _moved(self.moving, matrices, canvas)
        # Two shifts are confused only if under an eighth of the smaller image overlaps along an axis.
        sizes = [_fast_length(max(pair) + min(pair) * 3 // 4) for pair in zip(own.shape, canvas.shape, strict=True)]

        def correlated(a: Tensor, b: Tensor) -> Tensor:
            return torch.fft.irfftn((torch.fft.rfftn(a, sizes).conj() * torch.fft.rfftn(b, sizes)).sum(1), sizes)

        scores = deviations(correlated(self.fixed, moving), correlated(self.strength, strength(moving)), self.ndim)
        highest = scores
        for axis in range(-self.ndim, 0):
            highest = torch.maximum(highest, torch.maximum(highest.roll(1, axis), highest.roll(-1, axis)))
        tops = scores.masked_fill(scores < highest, 0).flatten(1).topk(peaks)
        heights, places = (x.cpu().numpy() for x in tops)
        shifts = np.stack(np.unravel_index(places.ravel(), sizes), 1)
        shifts = shifts - np.round((shifts - np.subtract(canvas.shape, own.shape) / 2) / sizes) * sizes
        moves = np.tile(np.eye(4), (len(shifts), 1, 1))
        moves[:, :3, 3] = canvas.to_world(shifts) - own.to_world([0, 0, 0])
        return matrices.repeat(peaks, 0) @ moves, (heights * self._independent(matrices)[:, None]).ravel()
