"""The template of a sample of shapes as an unknown: its energy, and where it starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.shapes.comparison import Comparison
from lddmm_torch.shapes.flow import Trace
from lddmm_torch.shapes.inputs import Shape
from lddmm_torch.shapes.model import size_of
from lddmm_torch.shapes.problem import ShapeProblem
from lddmm_torch.shapes.solver import QUASI_NEWTON, initial_momenta
from lddmm_torch.strings.evolve import evolve
from lddmm_torch.strings.problem import Evaluation
from lddmm_torch.strings.stepper import dot

_MATCH_ITERATIONS, _COARSE_ITERATIONS = 150, 30
_CANDIDATES = 8  # shapes that are held against each other
_MEANINGLESS = 4  # An average that lies this many times as far from the shapes as one of them does is not their shape.


class TemplateProblem:
    """The least energy of matching a template to each subject, averaged over the subjects and M noise paths for each.

    A state is one template, (1, N, d). The differential is −p(0), averaged. The metric is (K + `slack`)⁻¹. For
    landmarks that is the curvature of small deformations if the slack is λ², so a gradient step of one moves the
    template by the mean initial velocity.

    Args:
        matches: one problem for all strings, from the first template. The others are smoother versions to start from.
        keeps_size: whether the template may change only its shape.
    """

    def __init__(
        self, matches: Sequence[ShapeProblem], strings: int, tolerance: float, slack: float, keeps_size: bool
    ) -> None:
        *self.coarse, self.matches = matches
        self.strings, self.tolerance, self.slack, self.keeps_size = range(strings), tolerance, slack, keeps_size
        self.kernel = self.matches.flow.kernel
        self._last: tuple[int | None, Tensor] | None = None

    def draw_noise(self, strings: Sequence[int], draw: int) -> Tensor:
        """Only the number of the draw: the matches make their own paths from it."""
        return torch.tensor([draw])

    def match(self, template: Tensor, noise: Tensor | None, afresh: bool = False) -> tuple[Trace, Tensor, Tensor]:
        """The optimal strings from an (N, d) template, their mismatches and their initial momenta.

        Under the same noise they start from the last template's.
        """
        draw = None if noise is None else int(noise)
        goes_on = not afresh and self._last is not None and self._last[0] == draw
        state = self._last[1] if goes_on and self._last else self.matches.zeros(len(self.strings))
        for stage in *self.coarse * (not goes_on), self.matches:
            run = evolve(
                problem := replace(stage, source=template),
                state,
                method="beg" if draw is None else "zero-temperature",
                strings=self.strings,
                stepper=QUASI_NEWTON,
                iterations=_MATCH_ITERATIONS if stage is self.matches else _COARSE_ITERATIONS,
                tolerance=self.tolerance,
                first_draw=draw or 0,
            )
            state = run.state
        self._last, trace = (draw, state), problem.trace(state, run.noise)
        return trace, run.mismatch[-1], initial_momenta(problem, state, trace, run.noise)

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        trace, mismatch, momenta = self.match(state[0], noise)
        differential = -momenta.mean(0, keepdim=True)
        if self.keeps_size:
            outwards = state - state.mean(1, keepdim=True)
            growth = self._raised(state, outwards)
            differential = differential - outwards * dot(differential, growth) / dot(outwards, growth).clamp(min=1e-300)
        return Evaluation(
            trace.kinetic.mean()[None], mismatch.mean()[None], self._raised(state, differential), differential
        )

    def _raised(self, state: Tensor, covectors: Tensor) -> Tensor:
        return self.kernel.sums(state, state, covectors) + self.slack * covectors

    def inner(self, state: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return dot(
            a, torch.linalg.solve(self.kernel.matrix(state, state) + self.slack * torch.eye(b.shape[1]).to(b), b)
        )

    def reparametrise(self, state: Tensor) -> Tensor:
        return state


def unordered(template: Shape, shape: Shape) -> Comparison:
    """As varifolds if both have cells, and else as measures."""
    comparison = Comparison.of(template, shape)
    return replace(comparison, kind="measures") if comparison.kind == "landmarks" else comparison


def _scatter(candidate: Shape, shapes: Sequence[Shape]) -> float:
    """Its mean distance from the shapes, whatever their places and the order of their points."""
    width, total = size_of(shapes[0].points) / 3, 0.0
    for shape in shapes:
        first, second = (each.moved_to(each.points - each.points.mean(0)) for each in (candidate, shape))
        points, distance = Comparison(first, second, unordered(shapes[0], shape).kind).distance(
            width, torch.device("cpu")
        )
        total += float(distance(points[None])[0]) / len(candidate.points)
    return total / len(shapes) / width**2


def _some(shapes: Sequence[Shape]) -> Sequence[Shape]:
    return shapes[:: -(-len(shapes) // _CANDIDATES)]


def medoid(shapes: Sequence[Shape]) -> Shape:
    """One that is near to the others."""
    return min(_some(shapes), key=lambda shape: _scatter(shape, _some(shapes)))


def have_same_points(shapes: Sequence[Shape]) -> bool:
    return all(shape.points.shape == shapes[0].points.shape and shape.weights is None for shape in shapes)


def correspond(shapes: Sequence[Shape]) -> bool:
    """Whether like-numbered points are the same point. If they are not, their average collapses."""
    if not have_same_points(shapes):
        return False
    some = _some(shapes)
    average = shapes[0].moved_to(np.mean([shape.points for shape in some], 0))
    return _scatter(average, some) <= _MEANINGLESS * _scatter(medoid(some), some) + 1e-4
