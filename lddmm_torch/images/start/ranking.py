"""The one score and the one refinement that every proposed pose goes through.

The similarity refines a pose. The agreement of the edges scores it, since that does not favour a large overlap.
"""

import math
from dataclasses import dataclass

import numpy as np

from lddmm_torch import constants
from lddmm_torch.images.start.poses import Poses
from lddmm_torch.images.start.proposers import Proposer

_REFINED = 2  # of one proposer's poses
_RIGID_ITERATIONS, _ITERATIONS = 12, 25


@dataclass(frozen=True, eq=False)
class Candidate:
    """A pose, how it was found, and the figures of `Start`. `rigid` is the same pose before it was stretched."""

    matrix: np.ndarray
    rigid: np.ndarray
    proposer: Proposer
    score: float
    correlation: float


def is_clearly_above(score: float, other: float) -> bool:
    return score > max(other, 0) + max(constants.CHANCE_SCORE, constants.POSE_TIE * other)


class Ranking:
    """Of the poses so far, which come in the order of their plausibility."""

    def __init__(self, poses: Poses) -> None:
        self.poses = poses
        self.candidates: list[Candidate] = []
        self._judges = [poses.judge(poses.level(shrink)) for shrink in (poses.rough, poses.middle)]
        self._rough, self._middle = poses.fit(poses.rough), poses.fit(poses.middle)

    def _scored(self, matrices: np.ndarray, rigid: np.ndarray, proposer: Proposer) -> list[Candidate]:
        (rough, _), (middle, correlations) = (judge(matrices) for judge in self._judges)
        # The levels see different octaves, so their chance agreements are independent.
        figures = zip(matrices, rigid, ((rough + middle) / math.sqrt(2)).tolist(), correlations.tolist(), strict=True)
        return [Candidate(matrix, before, proposer, *more) for matrix, before, *more in figures]

    def refined(self, matrices: np.ndarray, proposer: Proposer) -> list[Candidate]:
        """The best of some poses, as far as they are new. Those within reach of the winner are fitted in full."""
        known = [matrix for each in self.candidates for matrix in (each.matrix, each.rigid)]

        def is_new(matrix: np.ndarray, least: float = self._middle.spacing / 2) -> bool:
            return not known or self._rough.distance(np.array(known), matrix).min() > least

        if not len(matrices := matrices[list(map(is_new, matrices))]):
            return []
        # The similarity may lead a small overlap astray, so the poses also stay in as they came.
        matrices = np.concatenate([self._rough.improve(matrices, self.poses.rigid, _RIGID_ITERATIONS), matrices])
        entrants = sorted(self._scored(matrices, matrices, proposer), key=lambda each: -each.score)
        to_beat = self.winner.score if self.candidates else -math.inf
        chosen: list[Candidate] = []
        for entrant in entrants:
            is_hopeful = entrant.score >= constants.WITHIN_REACH * to_beat
            is_rival = is_hopeful and is_new(entrant.matrix, constants.DISTINCT * self.poses.radius)
            if len(chosen) < _REFINED and (is_rival if chosen else is_new(entrant.matrix)):
                chosen.append(self._fitted(entrant) if is_hopeful else entrant)
                known += chosen[-1].matrix, entrant.matrix
                to_beat = max(to_beat, chosen[-1].score)
        return chosen

    def _fitted(self, entrant: Candidate) -> Candidate:
        """The similarity may stretch a part of a subject over the whole of the other, which the edges give away."""
        poses, start = self.poses, entrant.matrix[None]
        (rigid,) = self._middle.improve(start, poses.rigid, _RIGID_ITERATIONS)
        for shrink in sorted({max(poses.shrink // 2, 1), poses.middle}, reverse=True):
            inverse = self._rough.inverse_curvature(start[0], poses.kind)
            start = poses.fit(shrink).improve(start, poses.kind, _ITERATIONS, preconditioner=inverse)
        stretched, plain = self._scored(np.array([start[0], rigid]), np.array([entrant.matrix] * 2), entrant.proposer)
        plain = max(plain, entrant, key=lambda each: each.score)
        return plain if is_clearly_above(plain.score, stretched.score) else stretched

    @property
    def winner(self) -> Candidate:
        """The first pose that ties with the best."""
        merits = np.array([candidate.score - candidate.proposer.handicap for candidate in self.candidates])
        return self.candidates[np.argmax(merits >= merits.max() - constants.POSE_TIE * abs(merits.max()))]

    @property
    def rival(self) -> Candidate | None:
        least = constants.DISTINCT * self.poses.radius
        others = [c for c in self.candidates if self._rough.distance(self.winner.matrix, c.matrix) > least]
        return max(others, key=lambda candidate: candidate.score, default=None)

    @property
    def is_clear(self) -> bool:
        rival = self.rival
        return self.winner.score >= max(constants.CLEAR_SCORE, constants.CLEAR_LEAD * rival.score if rival else 0)
