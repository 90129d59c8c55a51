"""What the start hands on: its matrix, and the evidence for it."""

from dataclasses import dataclass

import numpy as np

from lddmm_torch import constants
from lddmm_torch.images.start.ranking import is_clearly_above
from lddmm_torch.matching.following import PointMap
from lddmm_torch.matching.pyramid import Pyramid


@dataclass(frozen=True, eq=False)
class Start:
    """An affine start. One that was given, and not searched for, has a matrix and an account only.

    Attributes:
        matrix: (4, 4), from the fixed world to the moving one.
        account: how it was found, in plain words.
        score: the agreement of the directions of the two images' edges, as `agreement.Judge` defines it.
        correlation: of those directions where both images have edges: about 0 by chance, and at most 1.
        rival_score: of the best other pose that was tried.
        mirrored_score: of the best mirrored pose of a picture, if such poses were tried.
        target: a map that was given as the start, which the descent first follows.
        masked: the pair without what only one of the images shows, if there is any such part.
        notes: what the user should be warned of.
    """

    matrix: np.ndarray
    account: str
    score: float | None = None
    correlation: float | None = None
    rival_score: float | None = None
    mirrored_score: float | None = None
    target: PointMap | None = None
    masked: Pyramid | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_mirrored(self) -> bool:
        """The mirror image of a symmetric subject is about as good as the subject, so it must lead by far."""
        return is_clearly_above((self.mirrored_score or 0) / constants.CLEAR_LEAD, self.score or 0)

    @property
    def is_rivalled(self) -> bool:
        return (self.rival_score or 0) > constants.CLOSE_RIVAL * max(self.score or 0, 1)
