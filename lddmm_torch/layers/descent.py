"""A registration layer's descent, as a function of the tensors that it depends on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from lddmm_torch.geometry.grid import Grid
from lddmm_torch.layers.matching import AlignedMismatch, Matching
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.model import Model
from lddmm_torch.matching.plan import Plan, Stage
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.solution import Solution
from lddmm_torch.matching.solver import Solver
from lddmm_torch.matching.volume import Volume
from lddmm_torch.nn import fields
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.roots import BlurRoot
from lddmm_torch.nn.terms import AutogradTerm


def pyramid_of(fixed: Tensor, moving: Tensor, mask: Tensor | None, lattice: Lattice, unit: float) -> Pyramid:
    grid = Grid.regular(fields.in_3d(lattice.shape), fields.in_3d(lattice.spacing))
    volumes = Volume(fields.as_volume(fixed), grid, mask), Volume(fields.as_volume(moving), grid)
    return Pyramid(*volumes, ndim=len(lattice.shape), unit=unit, whole=True)


@dataclass(frozen=True, kw_only=True)
class Constants:
    """All that a descent takes from a layer and from a call, but for the tensors that can have a gradient.

    Attributes:
        cost: (fixed, warped, mask, scale, *parameters) → D · scale.
        is_built_in: whether that is local correlation or the squared difference, unchanged.
        growth: (B,), 1 where D is a sum over voxels and 0 where it is a mean; None if it is to be taken as it is.
        volume: what a mean is multiplied by.
    """

    plan: Plan
    kernel_widths: Sequence[float]
    time_steps: int
    unit: float
    penalty: float
    cost: Callable[..., Tensor]
    is_built_in: bool
    growth: Tensor | None
    volume: float
    mask: Tensor | None


class Descent:
    """Autograd can follow it.

    Args:
        inputs: the two images, the kernel's weights, 1/λ², amplitude · ΔW, the momenta (B, T, d, *nodes) to start from,
            and the similarity's parameters. The noise and the momenta may be empty.

    Attributes:
        matching: the energy on the last level.
    """

    def __init__(self, constants: Constants, inputs: Sequence[Tensor]) -> None:
        self.constants, self.plan = constants, constants.plan
        fixed, moving, weights, self._scale, self._noise, self._start, *self._parameters = inputs
        self._pyramid = pyramid_of(fixed, moving, constants.mask, self.plan.stages[-1].lattice, constants.unit)
        model = Model(
            root=partial(BlurRoot, constants.kernel_widths, weights),
            bind=self._term,
            time_steps=constants.time_steps,
            stiffness=self._pyramid.cell(self._pyramid.box),
            penalty=constants.penalty,
            mismatch=AlignedMismatch,
            problem=Matching,
        )
        self._solver = Solver(self._pyramid, model)
        self._problems = {stage: self._problem(stage) for stage in self.plan.stages}
        self.matching = self._problems[self.plan.stages[-1]]

    def _term(self, level: Level) -> AutogradTerm:
        term = AutogradTerm(level, self.constants.cost, self._arguments(level.grid))
        term.is_capturable = self.constants.is_built_in
        return term

    def _arguments(self, grid: Grid) -> list[Tensor]:
        # The solver weighs a sum over a level's voxels by their size. A mean must be weighed by their number too.
        growth, share = self.constants.growth, self._pyramid.cell(self._pyramid.box) / self._pyramid.cell(grid)
        factor = 1 if growth is None else (self.constants.volume * share) ** (1 - growth)
        return [self._scale * factor, *self._parameters]

    def _problem(self, stage: Stage) -> Matching:
        problem = self._solver.problem(stage)
        assert isinstance(problem, Matching)
        return problem.bind(self._noise, self._arguments(problem.mismatch.level.grid))

    def solve(self) -> Solution:
        root, blocks = self.matching.root, None
        if self._start.numel():  # the blocks whose velocities are K · start
            momenta = fields.to_lanes(self._start, [1 / root.lattice.cell_volume] * self._pyramid.ndim)
            blocks = root.split(root.transpose(momenta.contiguous()))
        return self._solver.solve(self.plan, blocks, problem_of=self._problems.__getitem__, calibrate=False)
