"""Each proposer takes the space of poses and the best one so far, and returns a few matrices (N, 4, 4) to refine."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lddmm_torch import constants
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.images.start.affine_fit import turns
from lddmm_torch.images.start.keypoints import matched_pose
from lddmm_torch.images.start.poses import Poses
from lddmm_torch.transforms.rotations import nearest_rotation

_ROTATIONS, _ITERATIONS = 900, 12
_TURNS_KEPT, _SHIFTS_KEPT, _PEAKS = 6, 4, 2
_SHIFTED_AT_ONCE = 200_000  # voxels
_ZOOM = 1.1
_NONE = np.zeros((0, 4, 4))


def upright(poses: Poses, _: np.ndarray) -> np.ndarray:
    """As the headers lie, with the centres of the boxes joined, or with the centres of mass joined."""
    boxes = homogeneous(np.eye(3), poses.pyramid.level(1).moving.grid.centre - poses.pyramid.box.centre)
    return _as_wholes(poses, np.array([np.eye(4), boxes, *_about(poses.centre, poses.target, poses.zooms)]))


def turned(poses: Poses, _: np.ndarray) -> np.ndarray:
    """The best turn about the centres of mass. In 3D the next coarser level first weeds out most of them."""
    matrices = _about(poses.centre, poses.target, _zoomed_rotations(poses))
    if len(matrices) >= _ROTATIONS and poses.pyramid.extent >= constants.SEARCH_VOXELS:
        matrices = matrices[np.argsort(poses.scores(2 * poses.shrink, matrices), kind="stable")[: _ROTATIONS // 6]]
    order = np.argsort(poses.scores(poses.shrink, matrices), kind="stable")
    return _as_wholes(poses, matrices[order[:_TURNS_KEPT]])


def shifted(poses: Poses, _: np.ndarray) -> np.ndarray:
    return _best_shifts(poses, np.eye(3)[None])


def unstretched(poses: Poses, best: np.ndarray) -> np.ndarray:
    """The nearest rigid map with the subject's centre in the same place. A brain may have been enlarged to a scalp."""
    return _about(poses.centre, apply_matrix(best, poses.centre), nearest_rotation(best[:3, :3])[None])


def shifted_and_turned(poses: Poses, _: np.ndarray) -> np.ndarray:
    """Under all turns of a picture, and under those of a volume that are about 20° from upright."""
    if poses.ndim == 2 or poses.kind == "translation":
        return _best_shifts(poses, _zoomed_rotations(poses)[1:])
    golden = (1 + math.sqrt(5)) / 2
    icosahedron = np.array([np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
    return _best_shifts(poses, turns(icosahedron * math.radians(20) / math.hypot(1, golden)))


def by_thin_lines(poses: Poses, _: np.ndarray) -> np.ndarray:
    """Under all turns and a few sizes of a picture, on the finer level, which still shows such lines as vessels."""
    if poses.ndim == 3:
        return _NONE
    zooms = [1] if poses.kind == poses.rigid else [1 / _ZOOM, 1, _ZOOM]
    return _best_shifts(poses, np.concatenate([_rotations(poses) * [z, z, 1] for z in zooms]), poses.middle)


def by_features(poses: Poses, _: np.ndarray) -> np.ndarray:
    level = poses.pyramid.level(1)
    matched = matched_pose(level.fixed, level.moving, poses.kind) if poses.ndim == 2 else None
    return _NONE if matched is None else matched[None]


def mirrored(poses: Poses, _: np.ndarray) -> np.ndarray:
    """No map without folds can take such a pose, but the user can be told of it."""
    return _best_shifts(poses, _rotations(poses) @ np.diag([-1.0, 1, 1]))


class Proposer(NamedTuple):
    """A way to find poses.

    Attributes:
        handicap: what is taken off their scores. A search that the score itself has led gets the most that chance gives
            on two levels together. Any other must lead the headers' pose by three standard deviations.
        is_costly: whether it waits until those before it have found no clear winner.
    """

    account: str
    propose: Callable[[Poses, np.ndarray], np.ndarray]
    handicap: float = 3 * math.sqrt(2)
    is_costly: bool = False


_SEARCHED = math.sqrt(2) * constants.CHANCE_SCORE
PROPOSERS = (
    Proposer("from the orientation in the headers", upright, 0),
    Proposer("by a search over rotations", turned),
    Proposer("by a search over shifts", shifted, _SEARCHED),
    Proposer("by undoing a stretch of the outline", unstretched),
    Proposer("by a search over shifts and rotations", shifted_and_turned, _SEARCHED, is_costly=True),
    Proposer("by matched features", by_features, is_costly=True),
    Proposer("by a finer search over shifts and rotations", by_thin_lines, _SEARCHED, is_costly=True),
)
MIRROR = Proposer("in a mirror", mirrored, _SEARCHED)


def _rotations(poses: Poses) -> np.ndarray:
    """Evenly spread rotations (N, 3, 3): about 20° apart in 3D, 10° in 2D."""
    if poses.kind == "translation":
        return np.eye(3)[None]
    if poses.ndim == 2:
        return turns(np.outer(np.arange(36) * math.pi / 18, [0, 0, 1]))
    # Unit quaternions on Alexa's super-Fibonacci spiral.
    s = np.arange(_ROTATIONS) + 0.5
    alpha, beta = 2 * math.pi * s / math.sqrt(2), 2 * math.pi * s / 1.533751168755204
    near, far = np.sqrt(s / _ROTATIONS), np.sqrt(1 - s / _ROTATIONS)
    axis = np.stack([near * np.sin(alpha), near * np.cos(alpha), far * np.sin(beta)], 1)
    return turns(axis * (2 * np.arccos(far * np.cos(beta)) / np.linalg.norm(axis, axis=1))[:, None])


def _zoomed_rotations(poses: Poses) -> np.ndarray:
    return (_rotations(poses) @ poses.zooms[:, None]).reshape(-1, 3, 3)


def _about(centre: np.ndarray, target: np.ndarray, linears: np.ndarray) -> np.ndarray:
    """The matrices (N, 4, 4) with those linear parts that take a centre to a target."""
    matrices = np.tile(np.eye(4), (len(linears), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = linears, target - linears @ centre
    return matrices


def _as_wholes(poses: Poses, matrices: np.ndarray) -> np.ndarray:
    """The one (1, 4, 4) that leads to the best match on a level so coarse that it reaches across the subjects."""
    matrices = poses.fit(poses.shrink).improve(matrices, poses.rigid, _ITERATIONS)
    return matrices[[poses.fit(poses.shrink // 2).scores(matrices).argmin()]]


def _best_shifts(poses: Poses, linears: np.ndarray, shrink: int | None = None) -> np.ndarray:
    """The best of all shifts under those linear parts, on a level, by default the rough one, or a coarser that fits."""
    matrices = _about(poses.pyramid.box.centre, poses.pyramid.level(1).moving.grid.centre, linears)
    shrink = shrink or poses.rough
    while len(matrices) and poses.pyramid.extent / shrink >= constants.LEAST_SHIFTED:
        judge = poses.judge(poses.pyramid.level(shrink))
        if (voxels := math.prod(map(max, judge.canvas(matrices).shape, judge.grid.shape))) <= constants.MOST_SHIFTED:
            batches = np.array_split(matrices, min(len(matrices), -(-len(matrices) * voxels // _SHIFTED_AT_ONCE)))
            found, scores = map(np.concatenate, zip(*(judge.best_shifts(b, _PEAKS) for b in batches), strict=True))
            return found[np.argsort(-scores, kind="stable")[:_SHIFTS_KEPT]]
        shrink *= 2
    return _NONE
