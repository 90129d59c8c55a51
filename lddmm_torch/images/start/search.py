"""The search for the affine start: a list of proposers, whose poses are all refined and scored alike."""

from dataclasses import replace

import numpy as np

from lddmm_torch import constants
from lddmm_torch.images.start import proposers
from lddmm_torch.images.start.affine_fit import Kind
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.start.overlap import Overlap, without_missing
from lddmm_torch.images.start.poses import Poses
from lddmm_torch.images.start.ranking import Ranking
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.nn.similarity import Similarity

_ITERATIONS, _SLIDES = 60, 8
_MIRRORED = "one picture seems to be a mirror image of the other, which no map without folds can match; flip it"


def _search(poses: Poses) -> Start:
    ranking, best = Ranking(poses), np.eye(4)
    for proposer in proposers.PROPOSERS:
        if not (proposer.is_costly and ranking.is_clear):
            ranking.candidates += ranking.refined(proposer.propose(poses, best), proposer)
            best = ranking.winner.matrix
    winner, rival, mirrored_score = ranking.winner, ranking.rival, None
    if poses.ndim == 2 and constants.CLEAR_LEAD * winner.correlation < 1:  # or no mirror image could lead it clearly
        mirrored = ranking.refined(proposers.MIRROR.propose(poses, best), proposers.MIRROR)
        mirrored_score = max((candidate.score for candidate in mirrored), default=None)
    start = Start(
        matrix=winner.matrix,
        account=f"{poses.kind}, found {winner.proposer.account}",
        score=winner.score,
        correlation=winner.correlation,
        rival_score=rival.score if rival else None,
        mirrored_score=mirrored_score,
    )
    return replace(start, notes=(_MIRRORED,) * start.is_mirrored)


def _despite_size(poses: Poses, start: Start) -> Start:
    """No rigid map fits subjects of unequal size, so their turn is found with a zoom, which is then left out."""
    zoomed = Poses(poses.pyramid, "similarity", poses.similarity)
    if len(zoomed.zooms) == 1 or (start.correlation or 0) >= constants.SAME_INSIDE:
        return start
    found = _search(zoomed)
    if (found.score or 0) < max(constants.CLEAR_SCORE, constants.CLEAR_LEAD * (start.score or 0)):
        return start
    (rigid,) = proposers.unstretched(poses, found.matrix)
    return replace(found, matrix=rigid, account="rigid, found with a zoom that was then left out")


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
    poses = Poses(own, kind, similarity)
    start = _despite_size(poses, _search(poses)) if kind == "rigid" else _search(poses)
    matrix = converged(poses, start.matrix, final)
    return replace(start, matrix=np.linalg.inv(matrix) if swapped else matrix)


def find_start(pyramid: Pyramid, kind: Kind, similarity: Similarity, final: bool = False) -> Start:
    """The best map of a kind. If one image lacks part of the other's subject, its blank is `masked`.

    Args:
        final: no deformation will follow, so the map is fitted to the finest detail.
    """
    start = _start_of(pyramid, kind, similarity, final)
    if masked := without_missing(pyramid, start.matrix):  # that pose may have stretched the part over the whole
        return mask_missing(pyramid, _start_of(masked, kind, similarity, final)) or start
    return start


def mask_missing(pyramid: Pyramid, start: Start) -> Start | None:
    """The start with what is missing under it `masked`. None if nothing is missing."""
    if not (masked := without_missing(pyramid, start.matrix)) or not Overlap.of(pyramid, start.matrix).insides_agree:
        return None
    return replace(start, masked=masked, account=f"{start.account}; what only one of the images shows is masked")
