"""The noise fields σ_l: one for each control point and axis, and each a product of one function along every axis."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.nn.fields import counted, per_axis, positive, working_dtype
from lddmm_torch.nn.stored import Stored
from lddmm_torch.ops.autograd import full_precision


def bspline_basis(positions: ArrayLike, controls: int) -> np.ndarray:
    """Cubic B-splines (N, controls), scaled so that the squares of each row sum to one.

    Positions (N,) are fractions of the domain: the first control point is at 0, the last at 1. Any value is allowed.
    """
    return bspline_rows(torch.tensor(np.array(positions, dtype=np.float64), device="cpu"), controls).numpy()


def bspline_rows(positions: Tensor, controls: int) -> Tensor:
    """`bspline_basis` for a tensor of positions of any shape."""
    knots = torch.arange(controls, dtype=positions.dtype, device=positions.device)
    distance = ((positions * (controls - 1)).clamp(-1, controls)[..., None] - knots).abs()
    splines = (2 - distance).clamp(min=0) ** 3 - 4 * (1 - distance).clamp(min=0) ** 3
    return splines / splines.square().sum(-1, keepdim=True).sqrt()


def combine(coefficients: Tensor, bases: Sequence[Tensor]) -> Tensor:
    """Coefficients (..., *controls) times one basis (size, controls) for each axis: (..., *sizes)."""
    for basis in bases:
        coefficients = coefficients.movedim(-len(bases), -1) @ basis.T
    return coefficients


class NoiseField(Stored):
    """Σ_l σ_l ΔW^l, for control points spread evenly from corner to corner of a grid."""

    amplitude: Tensor

    def __init__(self, grid: Grid, amplitude: float | Tensor, controls: int | Sequence[int], learnable: bool) -> None:
        super().__init__()
        self.grid = grid
        counts = per_axis(np.atleast_1d(controls).tolist(), grid.ndim, "controls")
        self.controls = tuple(counted(count, "controls") for count in counts)
        value = torch.as_tensor(amplitude).detach().clone()
        sizes = zip(value.shape[::-1], self.shape[::-1], strict=False)
        if value.ndim > len(self.shape) or any(n not in (1, m) for n, m in sizes):
            raise InputError(f"amplitude of shape {tuple(value.shape)} does not broadcast to {self.shape}")
        if not value.is_meta and not (value.isfinite() & (value >= 0)).all():
            raise InputError("amplitude must be finite and not negative")
        self.keep("amplitude", value.to(working_dtype(value)), learnable)

    @property
    def shape(self) -> tuple[int, ...]:
        """(d, *controls): how the Brownian motions are laid out."""
        return self.grid.ndim, *self.controls

    def draw(self, paths: Sequence[BrownianPath], steps: int) -> Tensor:
        """ΔW of shape (paths, steps, d, *controls), with this module's device and precision."""
        return torch.stack([path.increments(steps, self.shape) for path in paths]).to(self.amplitude)

    def forward(self, increments: Tensor, points: Tensor | None = None) -> Tensor:
        """The displacements for Brownian increments (..., d, *controls).

        Returns:
            (..., d, *grid.shape) or, at world points (..., N, d), vectors (..., N, d). Leading axes broadcast.
        """
        ndim = self.grid.ndim
        if increments.shape[-1 - ndim :] != self.shape:
            raise InputError(f"increments must end in shape {self.shape}, not be {tuple(increments.shape)}")
        if points is not None and (points.ndim < 2 or points.shape[-1] != ndim):
            raise InputError(f"points must be (..., N, {ndim}), not of shape {tuple(points.shape)}")
        dtype = working_dtype(increments if points is None else points)
        coefficients = increments.to(dtype) * self.amplitude.to(dtype)
        with full_precision(coefficients):
            if points is not None:
                return self._at(coefficients, points.to(dtype))
            axes = (torch.linspace(0, 1, n, dtype=dtype, device=increments.device) for n in self.grid.shape)
            return combine(coefficients, [self._basis(positions, axis) for axis, positions in enumerate(axes)])

    def _at(self, coefficients: Tensor, points: Tensor) -> Tensor:
        ndim = self.grid.ndim
        matrix = np.linalg.inv(self.grid.affine)[:-1] / np.maximum(np.array(self.grid.shape) - 1, 1)[:, None]
        along = [
            sum((points[..., i] * row[i] for i in range(1, ndim)), points[..., 0] * row[0] + row[-1])
            for row in matrix.tolist()
        ]
        values = self._basis(along[0], 0) @ coefficients.movedim(-1 - ndim, -1).flatten(-ndim)
        for axis in range(1, ndim):
            values = (values.unflatten(-1, (self.controls[axis], -1)) * self._basis(along[axis], axis)[..., None]).sum(
                -2
            )
        return values

    def _basis(self, positions: Tensor, axis: int) -> Tensor:
        """(..., controls) at fractions of the grid's extent along one axis."""
        raise NotImplementedError


class BSplineNoise(NoiseField):
    """Cubic B-spline noise with the same variance everywhere.

    Args:
        amplitude: the standard deviation, for each axis and in world units, of the displacement built up over t in
            [0, 1]. A tensor that broadcasts to (d, *controls) gives each field its own. A parameter if `learnable`.
        controls: control points along each axis.
    """

    def __init__(
        self, grid: Grid, *, amplitude: float | Tensor = 1.0, controls: int | Sequence[int] = 9, learnable: bool = False
    ) -> None:
        super().__init__(grid, amplitude, controls, learnable)

    def _basis(self, positions: Tensor, axis: int) -> Tensor:
        return bspline_rows(positions, self.controls[axis])


class GaussianNoise(NoiseField):
    """Noise fields exp(−|x − c|²/2·width²), scaled together so that the mean variance over the grid is amplitude².

    The arguments are those of `BSplineNoise`. `width` defaults to the distance between centres along each axis.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        amplitude: float | Tensor = 1.0,
        controls: int | Sequence[int] = 4,
        width: float | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(grid, amplitude, controls, learnable)
        extent = np.maximum(np.array(grid.shape) - 1, 1) * grid.spacing
        between = 1 / np.maximum(np.array(self.controls) - 1, 1)
        self._widths = (between if width is None else positive(width, "width")[0] / extent).tolist()
        evenly = (torch.arange(1024, dtype=torch.float64, device="cpu") + 0.5) / 1024
        self._norms = [float(self._bumps(evenly, axis).square().sum(1).mean().sqrt()) for axis in range(grid.ndim)]

    def _bumps(self, positions: Tensor, axis: int) -> Tensor:
        count = self.controls[axis]
        centres = torch.linspace(0 if count > 1 else 0.5, 1, count, dtype=positions.dtype, device=positions.device)
        return torch.exp(-0.5 * ((positions[..., None] - centres) / self._widths[axis]) ** 2)

    def _basis(self, positions: Tensor, axis: int) -> Tensor:
        return self._bumps(positions, axis) / self._norms[axis]
