"""The search for the affine start. Each further kind of pose is tried only while no winner is clear."""

from dataclasses import replace

import numpy as np

from lddmm_torch import constants
from lddmm_torch.geometry.grid import apply_matrix, homogeneous
from lddmm_torch.images.start.affine import Poses
from lddmm_torch.images.start.affine_fit import Kind
from lddmm_torch.images.start.contest import Contest
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.start.keypoints import matched_pose
from lddmm_torch.images.start.overlap import Overlap, without_missing
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.nn.similarity import Similarity

_ITERATIONS, _SLIDES = 60, 8
_MIRROR = np.diag([-1.0, 1, 1])
_MIRRORED = "one picture seems to be a mirror image of the other, which no map without folds can match; flip it"


def _unstretched(matrix: np.ndarray, poses: Poses) -> np.ndarray:
    """The nearest rigid map that takes the subject's centre to the same place."""
    left, _, right = np.linalg.svd(matrix[:3, :3])
    return homogeneous(left @ right, apply_matrix(matrix, poses.centre) - left @ right @ poses.centre)


def _search(poses: Poses) -> Start:
    contest, flat = Contest(poses), poses.ndim == 2
    contest.challenge(poses.shifted(np.eye(3)[None]), "by a search over shifts")
    if poses.kind in ("similarity", "affine"):
        contest.challenge_closely(_unstretched(contest.winner.matrix, poses), "by undoing a stretch of the outline")
    mirrored_score, inliers = None, None
    if not contest.is_clear:
        contest.challenge(poses.shifted(poses.tilts()), "by a search over shifts and rotations")
    if flat and not contest.is_clear:
        level = poses.pyramid.level(1)
        matched, inliers = matched_pose(level.fixed, level.moving, poses.kind)
        if matched is not None:
            contest.challenge(matched[None], f"by {inliers} matched features")
    if flat and (contest.winner.correlation < constants.SAME_INSIDE or contest.winner.score < constants.CLEAR_SCORE):
        mirrored = contest.entrants(poses.shifted(poses.turns @ _MIRROR), "in a mirror")
        mirrored_score = max((candidate.score for candidate in mirrored), default=None)
    winner, rival = contest.winner, contest.rival
    is_mirrored = mirrored_score is not None and contest.beats_winner(mirrored_score / constants.CLEAR_LEAD)
    return Start(
        matrix=winner.matrix,
        account=f"{poses.kind}, found {winner.origin}",
        score=winner.score,
        correlation=winner.correlation,
        rival=rival.matrix if rival else None,
        rival_score=rival.score if rival else None,
        mirrored_score=mirrored_score,
        inliers=inliers,
        notes=(_MIRRORED,) * is_mirrored,
    )


def _despite_size(poses: Poses, start: Start) -> Start:
    """No rigid map fits subjects of unequal size, so their turn is found with a zoom, which is then left out."""
    zoomed = Poses(poses.pyramid, "similarity", poses.similarity)
    if len(zoomed.zooms) == 1 or (start.correlation or 0) >= constants.SAME_INSIDE:
        return start
    found = _search(zoomed)
    if (found.score or 0) < max(constants.CLEAR_SCORE, constants.CLEAR_LEAD * (start.score or 0)):
        return start
    return replace(
        found, matrix=_unstretched(found.matrix, poses), account="rigid, found with a zoom that was then left out"
    )


def converged(poses: Poses, matrix: np.ndarray, final: bool, shortcut: bool = True) -> np.ndarray:
    """From near a minimum on the middle level towards that on the next finer one; for a `final` map, to the finest's.

    With `shortcut`, images that are equal as they lie get the identity.
    """
    if shortcut and poses.fit(poses.middle // 2).already_aligned():
        return np.eye(4)
    poses = poses.denoised() if final else poses
    middle, kind, shrink = poses.fit(poses.middle, clear=not final), poses.kind, poses.middle
    # A run decides which voxels count under the start that it was given, so the first on a level still depends on that.
    for _ in range(2):
        options = kind, _ITERATIONS, constants.CONVERGED, middle.inverse_curvature(matrix, kind)
        (matrix,) = middle.improve(matrix[None], *options)
    if not final:  # the finer level has 2^d times the voxels, and its detail may be twice as sharp
        return poses.fit(shrink // 2, clear=True).slide(matrix, kind, _SLIDES, options[-1] / 2 ** (poses.ndim + 1))
    found = matrix[None]
    while shrink := shrink // 2:
        found = poses.fit(shrink).improve(found, *options)
    return (poses.fit(1).improve(found, *options) if poses.middle > 1 else found)[0]


def _start_of(pyramid: Pyramid, kind: Kind, similarity: Similarity, final: bool) -> Start:
    level = pyramid.level(1)
    sizes = [(volume.grid.spacing * (np.array(volume.grid.shape) - 1)).max() for volume in (level.fixed, level.moving)]
    # Levels and sums follow the fixed image, so a much smaller moving one takes its place.
    swapped = sizes[1] < constants.MUCH_SMALLER * sizes[0]
    own = Pyramid(level.moving, level.fixed, ndim=pyramid.ndim, reach=level.reach) if swapped else pyramid

    def turned_round(matrix: np.ndarray) -> np.ndarray:
        return np.linalg.inv(matrix) if swapped else matrix

    poses = Poses(own, kind, similarity)
    start = _despite_size(poses, _search(poses)) if kind == "rigid" else _search(poses)
    rival = None if start.rival is None else turned_round(start.rival)
    return replace(start, matrix=turned_round(converged(poses, start.matrix, final)), rival=rival)


def find_start(pyramid: Pyramid, kind: Kind, similarity: Similarity, final: bool = False) -> Start:
    """The best map of a kind. If one image lacks part of the other's subject, its blank is `masked`.

    Args:
        final: no deformation will follow, so the map is fitted to the finest detail.
    """
    start = _start_of(pyramid, kind, similarity, final)
    if masked := without_missing(pyramid, start.matrix):  # that pose may have stretched the part over the whole
        start = mask_missing(pyramid, _start_of(masked, kind, similarity, final)) or start
    return replace(start, overlap=Overlap.of(start.masked or pyramid, start.matrix).share)


def mask_missing(pyramid: Pyramid, start: Start) -> Start | None:
    """The start with what is missing under it `masked`. None if nothing is missing."""
    if not (masked := without_missing(pyramid, start.matrix)) or not Overlap.of(pyramid, start.matrix).insides_agree:
        return None
    return replace(start, masked=masked, account=f"{start.account}; what only one of the images shows is masked")
