"""The choice among poses. The similarity improves each of them, and the agreement of their edges judges them.

The pose that matches the two subjects as wholes is the incumbent. Between different subjects the edges agree too
little to choose, so another pose takes its place only if it is better by more than chance allows.
"""

import math
from dataclasses import dataclass

import numpy as np

from lddmm_torch import constants
from lddmm_torch.images.start.affine import Poses
from lddmm_torch.images.start.affine_fit import AffineFit, Kind

_CHALLENGERS = 2  # of one search, that are improved
_ROUGH_ITERATIONS, _MIDDLE_ITERATIONS = 12, 25


@dataclass(frozen=True, eq=False)
class Candidate:
    """A pose and how it was found. Its `score` joins those of the rough and the middle level."""

    matrix: np.ndarray
    origin: str
    score: float
    correlation: float


def _is_clearly_above(score: float, other: float) -> bool:
    return score > other + max(constants.CHANCE_SCORE, constants.POSE_TIE * other)


class Contest:
    def __init__(self, poses: Poses) -> None:
        self.poses = poses
        self.stiff: Kind = "translation" if poses.kind == "translation" else "rigid"
        self.rough_judge, self.middle_judge = poses.judge(poses.rough), poses.judge(poses.middle)
        self.rough_fit, self.middle_fit = poses.fit(poses.rough), poses.fit(poses.middle)
        self.candidates = self._wholes()
        self.winner = self.candidates[0]
        self._promote()

    def _wholes(self) -> list[Candidate]:
        """The best upright pose and the best turned one, in the order that the similarity prefers."""
        poses, upright = self.poses, self.poses.upright()
        matrices = np.concatenate([upright, poses.turned()])
        matrices = poses.fit(poses.shrink).improve(matrices, self.stiff, _ROUGH_ITERATIONS)
        fit, count = poses.fit(poses.shrink // 2), len(upright)
        costs = fit.scores(matrices)
        best = matrices[[costs[:count].argmin(), count + costs[count:].argmin()]]
        best = best[: 1 + (fit.distance(*best) > fit.spacing)]
        rigid, best = best, self._improved(best, fit)
        costs, origins = fit.scores(best), ("from the orientation in the headers", "by a search over rotations")
        if poses.middle < poses.shrink // 2:
            best = self._improved(best, self.middle_fit)
        found = [self._better(*each) for each in zip(best, rigid, origins, strict=False)]
        return found[:: -1 if costs[-1] < costs[0] - constants.POSE_TIE * abs(costs[0]) else 1]

    def _improved(self, matrices: np.ndarray, fit: AffineFit) -> np.ndarray:
        kind, inverse = self.poses.kind, self.rough_fit.inverse_curvature
        return np.array(
            [fit.improve(m[None], kind, _MIDDLE_ITERATIONS, preconditioner=inverse(m, kind))[0] for m in matrices]
        )

    def _judged(self, matrix: np.ndarray, origin: str) -> Candidate:
        (rough,), _ = self.rough_judge(matrix[None])
        (middle,), (correlation,) = self.middle_judge(matrix[None])
        # The levels see different octaves, so their chance agreements are independent.
        return Candidate(matrix, origin, float(rough + middle) / math.sqrt(2), float(correlation))

    def _better(self, improved: np.ndarray, rigid: np.ndarray, origin: str) -> Candidate:
        """The similarity may stretch a part of a subject over the whole of the other, which the edges give away."""
        first = self._judged(improved, origin)
        if self.rough_fit.distance(improved, rigid) < self.middle_fit.spacing:
            return first
        second = self._judged(rigid, origin)
        return second if _is_clearly_above(second.score, first.score) else first

    def entrants(self, matrices: np.ndarray, origin: str) -> list[Candidate]:
        """The best of some poses, judged. Those that are within reach of the winner are first improved."""
        fit, known = self.rough_fit, [candidate.matrix for candidate in self.candidates]
        # A rigid pose near an affine one mostly ends at the same minimum. To make sure is cheap only for a picture.
        near = self.middle_fit.spacing if self.poses.ndim == 2 else constants.DISTINCT * self.poses.radius

        def is_new(matrix: np.ndarray) -> bool:
            return bool(fit.distance(np.array(known), matrix).min() > near)

        if not len(matrices := matrices[list(map(is_new, matrices))]):
            return []
        # The similarity may lead a small overlap astray, so the poses also stay in as they came.
        matrices = np.concatenate([fit.improve(matrices, self.stiff, _ROUGH_ITERATIONS), matrices])
        *scores, to_beat = self.rough_judge(np.concatenate([matrices, [self.winner.matrix]]))[0]
        chosen: list[Candidate] = []
        for index in np.argsort(np.negative(scores), kind="stable"):
            hopeful = scores[index] >= constants.WITHIN_REACH * max(*scores, to_beat)
            if is_new(matrices[index]) and (not chosen or (hopeful and scores[index] > to_beat)):
                known.append(rigid := matrices[index])
                improved = self._improved(rigid[None], self.middle_fit)[0] if hopeful else rigid
                chosen.append(self._better(improved, rigid, origin))
            if len(chosen) == _CHALLENGERS:
                break
        return chosen

    def challenge(self, matrices: np.ndarray, origin: str) -> None:
        self.candidates += self.entrants(matrices, origin)
        self._promote()

    def challenge_closely(self, rigid: np.ndarray, origin: str) -> None:
        """With a pose that keeps off the rough level, where a brain's outline would be drawn to that of a head."""
        if self.middle_fit.distance(self.winner.matrix, rigid) > self.middle_fit.spacing / 2:
            improved = self.middle_fit.improve(rigid[None], self.stiff, _MIDDLE_ITERATIONS)[0]
            if self.beats_winner((candidate := self._judged(improved, origin)).score):
                self.candidates.append(candidate)
                self._promote()

    def beats_winner(self, score: float) -> bool:
        return _is_clearly_above(score, self.winner.score)

    def _promote(self) -> None:
        top = max(candidate.score for candidate in self.candidates)
        if self.beats_winner(top):  # of those that tie with the best, the one that was found first
            self.winner = next(c for c in self.candidates if c.score >= top - constants.POSE_TIE * abs(top))

    @property
    def rival(self) -> Candidate | None:
        least = constants.DISTINCT * self.poses.radius
        others = [c for c in self.candidates if self.rough_fit.distance(self.winner.matrix, c.matrix) > least]
        return max(others, key=lambda candidate: candidate.score, default=None)

    @property
    def is_clear(self) -> bool:
        rival = self.rival
        return self.winner.score >= max(constants.CLEAR_SCORE, constants.CLEAR_LEAD * rival.score if rival else 0)
