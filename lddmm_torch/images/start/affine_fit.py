"""Scoring and improving batches of affine maps on one level.

An affine map is linear between the corners of the box, so the kernels of the dense problem serve here as they are.
"""

import functools
import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.replayed import SettledMismatch
from lddmm_torch.matching.volume import spanning_grid
from lddmm_torch.nn.similarity import Similarity
from lddmm_torch.ops.layout import sent

_SCORED_AT_ONCE = 100
_FIRST_STEP, _LONGEST_STEP = 0.3, 1.0  # voxels of the level
_QUADRATIC = 0.05  # voxels. A shorter step is judged by the gradients at its ends, since float32 hides what it gains
_LEAST_CURVATURE = 0.3  # of what the last step expected
_FLATTEST = 0.02  # of the steepest curvature: a direction that the images hardly decide gets no longer steps
_EYE, _EYE_12 = np.eye(3), np.eye(12)
_CROSS = np.cross(_EYE[:, None], _EYE).transpose(0, 2, 1).reshape(3, 9)  # from a vector to its skew matrix

Kind = Literal["translation", "rigid", "similarity", "affine"]


def turns(vectors: np.ndarray) -> np.ndarray:
    """Rodrigues' formula for rotation vectors (N, 3)."""
    half = np.sqrt(np.square(vectors).sum(1))[:, None, None] / 2 + 1e-30
    skew = (vectors @ _CROSS).reshape(-1, 3, 3) * (np.sin(half) / half)
    return _EYE + np.cos(half) * skew + skew @ skew / 2


@functools.cache
def _projection(kind: Kind, ndim: int) -> np.ndarray:
    """(12, 12), from a motion to the nearest one that keeps a matrix of that kind."""
    plane = np.diag(np.arange(3) < ndim) * 1.0
    motions = plane @ np.eye(12).reshape(-1, 3, 4)
    change = motions[..., :3] @ plane
    if kind != "affine":
        zoom = np.einsum("bii,jk->bjk", change, plane) / ndim
        change = (change - change.transpose(0, 2, 1)) / 2 * (kind != "translation") + zoom * (kind == "similarity")
    return np.concatenate([change, motions[..., 3:]], 2).reshape(12, 12)


def _damped(step: np.ndarray, change: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Powell's damping: a change of gradient, drawn to the expected one until it shows some of its curvature.

    On a flat or hollow stretch BFGS would learn a direction that hangs on the last digits of the images.
    """
    found, model = (step * change).sum(1), (step * expected).sum(1)
    kept = (1 - _LEAST_CURVATURE) * model / np.maximum(model - found, (1 - _LEAST_CURVATURE) * model + 1e-30)
    return expected + kept[:, None] * (change - expected)


class AffineFit:
    """For world matrices (B, 4, 4). They change by small motions about the fixed subject's `centre`.

    A motion has 12 numbers, scaled by the subject's `radius` so that each moves typical points equally far.

    Attributes:
        clear: whether to keep clear of the masks' edges, which bias a fit. A search needs all of a small overlap.
    """

    def __init__(self, level: Level, similarity: Similarity, centre: np.ndarray, radius: float, clear: bool) -> None:
        shape = level.grid.shape
        # More planes of nodes than the two that are needed let threads share the adjoint.
        self.grid = spanning_grid(level.grid, (min(shape[0], 9), 2, 2))
        self.mismatch = Mismatch(level, similarity.bind(level), self.grid, np.eye(4))
        self.centre, self.radius, self.spacing, self.clear = centre, radius, level.spacing, clear
        self.points = np.pad(self.grid.points().reshape(-1, 3), [(0, 0), (0, 1)], constant_values=1)
        self.levers = (self.points - [*centre, 0]) / [radius, radius, radius, 1]
        self.to_index = np.linalg.inv(self.grid.affine)[:3]
        self.ndim = level.ndim

    def _places(self, matrices: np.ndarray) -> np.ndarray:
        nodes = np.zeros((len(matrices), len(self.points), 4), np.float32)
        nodes[..., :3] = self.points @ (self.to_index @ matrices).transpose(0, 2, 1)
        return nodes.reshape(-1, *self.grid.shape, 4)

    def _nodes(self, matrices: np.ndarray) -> Tensor:
        return sent(self._places(matrices), self.mismatch.matrix)

    def _settle(self, matrices: np.ndarray) -> Tensor:
        self.mismatch.settle(nodes := self._nodes(matrices), self.clear)
        self._settled = SettledMismatch(self.mismatch)
        return nodes

    def scores(self, matrices: np.ndarray) -> np.ndarray:
        """Lower is better."""
        batches = np.array_split(matrices, -(-len(matrices) // _SCORED_AT_ONCE))
        return torch.cat([self.mismatch.value(self._settle(batch)) for batch in batches]).cpu().numpy()

    def already_aligned(self) -> bool:
        """Whether the images are all but equal as they lie. Correlation would still find a slight zoom to prefer."""
        warped = self.mismatch.warped(self._nodes(np.eye(4)[None]))
        return float((warped - self.mismatch.level.values).abs().max()) < 0.01

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """How far apart matrices (..., 4, 4) take a sphere of the subject's radius: the root mean square."""
        difference = (np.linalg.inv(first) @ second - np.eye(4))[..., :3, :]
        at_centre = difference[..., :3] @ self.centre + difference[..., 3]
        around = (difference[..., :3] ** 2).sum((-2, -1)) * self.radius**2 / self.ndim
        return np.sqrt((at_centre**2).sum(-1) + around)

    def _projected(self, motions: np.ndarray, kind: Kind) -> np.ndarray:
        """The nearest motions (B, 12) that keep a matrix of that kind."""
        return motions.reshape(-1, 12) @ _projection(kind, self.ndim)

    def _evaluate(self, matrices: np.ndarray, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        value, force = self._settled(self._places(matrices))
        in_fixed = force.reshape(len(matrices), -1, 4)[..., :3] @ self.to_index[:, :3] @ matrices[:, :3, :3]
        return value, self._projected(in_fixed.transpose(0, 2, 1) @ self.levers * self.spacing, kind)

    def _moved(self, matrices: np.ndarray, steps: np.ndarray, kind: Kind) -> np.ndarray:
        steps = self._projected(steps, kind).reshape(-1, 3, 4) * self.spacing
        change = steps[..., :3] / self.radius
        strain = (change + change.transpose(0, 2, 1)) / 2
        linear = turns((change - strain)[:, [2, 0, 1], [1, 2, 0]]) @ (_EYE + strain + strain @ strain / 2)
        motion = np.zeros(matrices.shape)
        motion[:, :3, :3], motion[:, :3, 3] = linear, steps[..., 3] + self.centre - linear @ self.centre
        motion[:, 3, 3] = 1
        return matrices @ motion

    def inverse_curvature(self, matrix: np.ndarray, kind: Kind) -> np.ndarray:
        """The inverse (12, 12) of the mismatch's curvature. Up to a factor, it serves finer levels too."""
        steps = _FIRST_STEP * np.eye(13, 12)
        self._settle(matrix[None])
        gradients = self._evaluate(self._moved(np.tile(matrix, (13, 1, 1)), steps, kind), kind)[1]
        curvature = (gradients[:12] - gradients[12]) / _FIRST_STEP
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        return axes / np.maximum(np.abs(sizes), _FLATTEST * np.abs(sizes).max() + 1e-20) @ axes.T

    def slide(self, matrix: np.ndarray, kind: Kind, iterations: int, inverse: np.ndarray) -> np.ndarray:
        """Newton's steps with a given inverse curvature, which is only ever lowered.

        Between two subjects a fine level has many shallow minima, and BFGS lands in one or another by chance. These
        steps reach a minimum that is as sharp as expected, and otherwise go only a little way.
        """
        self._settle(matrices := matrix[None])
        gradient = self._evaluate(matrices, kind)[1]
        for _ in range(iterations):
            step = self._projected(-gradient @ inverse, kind)
            if (length := np.linalg.norm(step)) < constants.CONVERGED:
                break
            share = min(_FIRST_STEP / length, 1)
            matrices, before = self._moved(matrices, share * step, kind), gradient
            gradient = self._evaluate(matrices, kind)[1]
            # Neither may a step overshoot, nor the next be longer, as it would be on the way down from a ridge.
            old, new, change = (np.vdot(x @ inverse, x) for x in (before, gradient, (gradient - before) / share))
            inverse = inverse / max(math.sqrt(change / old), new / old, 1)
        return matrices[0]

    def improve(
        self,
        matrices: np.ndarray,
        kind: Kind,
        iterations: int,
        tolerance: float = 0.01,
        preconditioner: np.ndarray | None = None,
    ) -> np.ndarray:
        """BFGS with a trust radius, for all at once: one that refuses its step tries a shorter one next time.

        It ends when every step is shorter than `tolerance` voxels.
        """
        self._settle(matrices)
        value, gradient = self._evaluate(matrices, kind)
        inverse = np.eye(12) if preconditioner is None else preconditioner
        inverse = inverse * (_FIRST_STEP / (np.linalg.norm(gradient @ inverse, axis=1) + 1e-20))[:, None, None]
        trust = np.full(len(matrices), _LONGEST_STEP)
        for iteration in range(iterations):
            step = self._projected(-np.einsum("bij,bj->bi", inverse, gradient), kind)
            length = np.linalg.norm(step, axis=1) + 1e-20
            share = np.minimum(trust / length, 1)[:, None]
            step, length = step * share, np.minimum(length, trust)
            if length.max() < tolerance:
                break
            trial = self._moved(matrices, step, kind)
            new_value, new_gradient = self._evaluate(trial, kind)
            better = np.where(length < _QUADRATIC, (step * (gradient + new_gradient)).sum(1) < 0, new_value < value)
            change = _damped(step, new_gradient - gradient, -share * gradient)
            curvature = (step * change).sum(1)[:, None, None] + 1e-30
            if preconditioner is not None and not iteration:  # the first step measures the factor that it lacks
                inverse = (
                    inverse * curvature / (np.einsum("bi,bij,bj->b", change, inverse, change) + 1e-30)[:, None, None]
                )
            across = _EYE_12 - step[:, :, None] * change[:, None] / curvature
            inverse = across @ inverse @ across.transpose(0, 2, 1) + step[:, :, None] * step[:, None] / curvature
            trust = np.where(better, np.minimum(2 * trust, _LONGEST_STEP), length / 2)
            matrices = np.where(better[:, None, None], trial, matrices)
            value, gradient = np.where(better, new_value, value), np.where(better[:, None], new_gradient, gradient)
        return matrices
