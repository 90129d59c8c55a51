"""A linear map that is the final result, improved from a start without a search."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from lddmm_torch.images.start.affine_fit import AffineFit, Kind
from lddmm_torch.images.start.denoising import denoised
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.start.poses import Poses
from lddmm_torch.images.start.search import converged
from lddmm_torch.matching.extras import Extra, with_extras
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.nn.similarity import Similarity

_ITERATIONS = 30  # of steps up to a voxel long, which cross the level that they are taken on


class _SteeredPoses(Poses):
    extras: Sequence[Extra] = ()

    def level(self, shrink: int) -> Level:
        """On the device, where the extras and the weights of a user's similarity are."""
        return self.pyramid.level(max(shrink, 1))

    def fit(self, shrink: int, clear: bool = False) -> AffineFit:
        fit = super().fit(shrink, clear)
        # A fit's matrices change, so features cannot be made once for all of them.
        extras = [
            e if e.describe is None else replace(e, bind=self.similarity.bind, describe=None) for e in self.extras
        ]
        fit.mismatch = with_extras(fit.mismatch, extras, max(shrink, 1))
        return fit

    def denoised(self) -> Self:
        poses = super().denoised()
        poses.extras = [replace(extra, pyramid=denoised(extra.pyramid)) for extra in self.extras]
        return poses


def refined(start: Start, pyramid: Pyramid, kind: Kind, similarity: Similarity, extras: Sequence[Extra]) -> Start:
    """The nearest minimum of the mismatch. The matrix changes by a map of that kind only."""
    poses = _SteeredPoses(pyramid, kind, similarity)
    poses.extras = extras
    middle, found = poses.fit(poses.middle), start.matrix[None]
    if start.score is None:  # it has not been through the coarse levels, which reach farther but may mislead
        found = np.concatenate([found, poses.fit(poses.rough).improve(found, kind, _ITERATIONS)])
    found = middle.improve(found, kind, _ITERATIONS)
    matrix = converged(poses, found[middle.scores(found).argmin()], final=True, shortcut=not extras)
    return replace(start, matrix=matrix, account=f"{start.account}; then refined as {kind}")
