"""The affine start: centres of mass, a search over rotations, then rigid and affine descent, from coarse to fine.

An affine map is linear between the corners of the box, so the kernels of the dense problem serve here as they are.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.images.level import Level
from lddmm_torch.images.mismatch import Mismatch
from lddmm_torch.images.pyramid import Pyramid
from lddmm_torch.images.terms import TERMS
from lddmm_torch.images.volume import Volume, spanning_grid

_SEARCH_VOXELS = 22  # across the box, at the level where rotations are tried
_FINALISTS = 6
_TURN_MUST_GAIN = 0.05  # of the score: a symmetric subject stays the way up that its header says


def mass_moments(volume: Volume) -> tuple[np.ndarray, float]:
    """The centre of mass in the world, and the root mean square distance from it."""
    values = volume.values[0].mean(0).cpu().numpy().astype(np.float64)
    inner = tuple(slice(1, -1) if n > 2 else slice(None) for n in values.shape)
    rim = np.ones(values.shape, bool)
    rim[inner] = False
    # A subject may be darker than its surroundings, as on a microscope slide.
    mass = np.abs(values - np.median(values[rim])) if rim.any() and np.median(values[rim]) > 0.8 else np.abs(values)
    mass = np.sqrt(mass).ravel() + 1e-12
    points = volume.grid.points().reshape(-1, 3)
    centre = mass @ points / mass.sum()
    return centre, math.sqrt(mass @ ((points - centre) ** 2).sum(1) / mass.sum())


def rotations(ndim: int) -> np.ndarray:
    """Rotations (N, 3, 3) that leave no orientation further than about 20° (7° in 2D) from one of them."""
    if ndim == 2:
        return _turns(np.outer(np.arange(24) * math.pi / 12, [0, 0, 1]))
    # Alexa's super-Fibonacci spiral spreads unit quaternions evenly.
    count = 1200
    s = np.arange(count) + 0.5
    alpha, beta = 2 * math.pi * s / math.sqrt(2), 2 * math.pi * s / 1.533751168755204
    near, far = np.sqrt(s / count), np.sqrt(1 - s / count)
    axis = np.stack([near * np.sin(alpha), near * np.cos(alpha), far * np.sin(beta)], 1)
    return _turns(axis * (2 * np.arccos(far * np.cos(beta)) / np.linalg.norm(axis, axis=1))[:, None])


def _turns(vectors: np.ndarray) -> np.ndarray:
    """Rodrigues' formula for rotation vectors (N, 3)."""
    angle = np.linalg.norm(vectors, axis=1)[:, None, None]
    skew = np.zeros((len(vectors), 3, 3))
    skew[:, [2, 0, 1], [1, 2, 0]], skew[:, [1, 2, 0], [2, 0, 1]] = vectors, -vectors
    return np.eye(3) + np.sinc(angle / math.pi) * skew + np.sinc(angle / (2 * math.pi)) ** 2 / 2 * skew @ skew


class _Fit:
    """Scores and improves batches of world matrices (B, 4, 4) on one level."""

    def __init__(self, level: Level, similarity: str, centre: np.ndarray, radius: float, ndim: int) -> None:
        shape = level.grid.shape
        # More planes of nodes than the two that are needed let threads share the adjoint.
        self.grid = spanning_grid(level.grid, (min(shape[0], 9), min(shape[1], 2), min(shape[2], 2)))
        self.mismatch = Mismatch(level, TERMS[similarity](level), self.grid, np.eye(4))
        self.centre, self.radius, self.spacing = centre, radius, level.spacing
        self.points = np.pad(self.grid.points().reshape(-1, 3), [(0, 0), (0, 1)], constant_values=1)
        self.levers = self.points.copy()
        self.levers[:, :3] = (self.points[:, :3] - centre) / radius
        self.to_index = np.linalg.inv(self.grid.affine)[:3]
        self.free = np.outer(np.arange(3) < ndim, [1, 1, ndim == 3, 1])

    def _nodes(self, matrices: np.ndarray) -> Tensor:
        nodes = np.zeros((len(matrices), len(self.points), 4), np.float32)
        nodes[..., :3] = self.points @ (self.to_index @ matrices).transpose(0, 2, 1)
        return torch.from_numpy(nodes).view(-1, *self.grid.shape, 4).to(self.mismatch.matrix)

    def scores(self, matrices: np.ndarray) -> np.ndarray:
        found = []
        for batch in np.array_split(matrices, -(-len(matrices) // 100)):
            self.mismatch.settle(nodes := self._nodes(batch))
            found.append(self.mismatch.value(nodes).cpu().numpy())
        return np.concatenate(found)

    def improve(self, matrices: np.ndarray, rigid: bool, iterations: int, rate: float) -> np.ndarray:
        """Adam on small motions of the fixed space. A step of 1 moves typical points by one voxel of the level."""
        mean, square = np.zeros((2, len(matrices), 3, 4))
        for done in range(iterations):
            nodes = self._nodes(matrices)
            if done % 10 == 0:
                self.mismatch.settle(nodes)
            force = self.mismatch(nodes)[1].cpu().numpy().reshape(len(matrices), -1, 4)[..., :3]
            gradient = (force @ self.to_index[:, :3] @ matrices[:, :3, :3]).transpose(0, 2, 1) @ self.levers * self.free
            if rigid:
                gradient[..., :3] = gradient[..., :3] - gradient[..., :3].transpose(0, 2, 1)
            mean += (gradient - mean) * 0.3 / (1 - 0.7 ** (done + 1))
            square += (gradient**2 - square) * 0.1 / (1 - 0.9 ** (done + 1))
            size = np.sqrt(square + 0.1 * square.mean((1, 2), keepdims=True)) + 1e-12
            step = -rate * self.spacing * (1 - done / iterations) * mean / size
            change = step[..., :3] / self.radius
            linear = _turns(change[:, [2, 0, 1], [1, 2, 0]]) if rigid else np.eye(3) + change + change @ change / 2
            motion = np.tile(np.eye(4), (len(matrices), 1, 1))
            motion[:, :3, :3], motion[:, :3, 3] = linear, step[..., 3] + self.centre - linear @ self.centre
            matrices = matrices @ motion
        return matrices


def find_affine(pyramid: Pyramid, kind: str, similarity: str) -> np.ndarray:
    """The 4×4 matrix from the fixed world to the moving one, for `kind` "centre", "rigid" or "affine"."""
    shrink, rigid = pyramid.shrink_for(_SEARCH_VOXELS), kind == "rigid"
    level = pyramid.level(shrink)
    (centre, radius), (target, _) = mass_moments(level.fixed), mass_moments(level.moving)
    centred = homogeneous(np.eye(3), target - centre)
    if kind == "centre":
        return centred

    def fit_at(shrink: int) -> _Fit:
        return _Fit(pyramid.level(max(shrink, 1)), similarity, centre, radius, pyramid.ndim)

    fit = fit_at(shrink)
    upright = np.array([np.eye(4), centred, homogeneous(np.eye(3), level.moving.grid.centre - level.grid.centre)])
    turned = np.array([homogeneous(turn, target - turn @ centre) for turn in rotations(pyramid.ndim)])
    turned = turned[np.argsort(fit.scores(turned), kind="stable")[:_FINALISTS]]
    matrices = fit.improve(np.concatenate([upright, turned]), True, 20, 0.5)

    fit = fit_at(shrink // 2)
    scores = fit.scores(matrices)
    matrices = fit.improve(matrices[[scores[:3].argmin(), 3 + scores[3:].argmin()]], rigid, 25, 0.5)
    scores = fit.scores(matrices)
    best = matrices[[int(scores[1] < scores[0] - _TURN_MUST_GAIN * abs(scores[0]))]]
    return fit_at(shrink // 4).improve(best, rigid, 12, 0.3)[0]
