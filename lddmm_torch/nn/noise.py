"""The noise fields σ_l: one for each control point and axis, and each a product of one function along every axis."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, index_map
from lddmm_torch.nn import fields
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.nn.fields import counted, per_axis, positive, working_dtype
from lddmm_torch.nn.stored import Stored, inherits
from lddmm_torch.ops.autograd import full_precision, warp
from lddmm_torch.ops.layout import Band
from lddmm_torch.ops.precision import product


def bspline_rows(positions: Tensor, controls: int) -> Tensor:
    """Cubic B-splines (..., controls) at fractions of a domain, scaled so that the squares of each row sum to one."""
    knots = torch.arange(controls, dtype=positions.dtype, device=positions.device)
    splines = fields.cubic_bspline((positions * (controls - 1)).clamp(-1, controls)[..., None] - knots)
    return splines / splines.square().sum(-1, keepdim=True).sqrt()


def bspline_noise(coefficients: Tensor, shape: Sequence[int]) -> Tensor:
    """`BSplineNoise` on a grid of that shape, for amplitude · ΔW of shape (..., d, *controls)."""
    counts = coefficients.shape[-len(shape) :]
    return _on_grid(coefficients, shape, lambda positions, axis: bspline_rows(positions, counts[axis]))


def _on_grid(coefficients: Tensor, shape: Sequence[int], profiles: Callable[[Tensor, int], Tensor]) -> Tensor:
    axes = [torch.linspace(0, 1, n, dtype=coefficients.dtype, device=coefficients.device) for n in shape]
    with full_precision(coefficients):
        return combine(coefficients, [profiles(positions, axis) for axis, positions in enumerate(axes)])


def combine(coefficients: Tensor, bases: Sequence[Tensor]) -> Tensor:
    """Coefficients (..., *controls) times one basis (size, controls) for each axis: (..., *sizes)."""
    for basis in bases:
        coefficients = product(coefficients.movedim(-len(bases), -1), basis.T)
    return coefficients


class NoiseField(Stored):
    """The base of the noise fields, which turn Brownian increments ΔW into the displacement Σ_l σ_l ΔW^l.

    There is one field σ_l for each axis and each control point, and the control points are spread evenly from corner
    to corner of a grid. A subclass defines `profiles`, or else `forward`.

    Args:
        grid: on which the displacement is given. Its component i lies along array axis i, in world units.
        amplitude: a factor on the fields. A tensor that broadcasts to (d, *controls) gives each field its own.
        controls: the number of control points, for all axes or for each.
        learnable: whether the amplitude is a parameter.
    """

    amplitude: Tensor

    def __init__(
        self, grid: Grid, amplitude: float | Tensor = 1.0, controls: int | Sequence[int] = 9, learnable: bool = False
    ) -> None:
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

    def extra_repr(self) -> str:
        return f"controls={self.controls}"

    @property
    def shape(self) -> tuple[int, ...]:
        """The layout of the Brownian motions, (d, *controls)."""
        return self.grid.ndim, *self.controls

    def draw(self, paths: Sequence[BrownianPath], steps: int) -> Tensor:
        """Return ΔW of shape (paths, steps, d, *controls), with this module's device and precision."""
        return torch.stack([path.increments(steps, self.shape) for path in paths]).to(self.amplitude)

    def forward(self, increments: Tensor, points: Tensor | None = None) -> Tensor:
        """Return the displacements for Brownian increments (..., d, *controls).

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
        if points is None:
            return _on_grid(coefficients, self.grid.shape, self.profiles)
        with full_precision(coefficients):
            return self._at(coefficients, points.to(dtype))

    def basis(self, nodes: Grid) -> Callable[[Tensor], Tensor]:
        """Return `forward` on another grid of the same world, as the solver needs it.

        The function takes increments (T, d, *controls), and gives lanes (T, z, y, x, 4) along that grid's axes.
        """
        ndim, index = nodes.ndim, index_map(nodes, np.eye(nodes.ndim + 1), self.grid)
        turn = np.zeros((ndim, 4))
        turn[:, 3 - ndim : 3] = np.linalg.inv(index[:-1, :-1]).T * nodes.spacing / self.grid.spacing[:, None]
        axes = np.abs(index[:-1, :-1]).argmax(0).tolist()
        parallel = np.count_nonzero(np.abs(index[:-1, :-1]) > 1e-6) == ndim
        if not (parallel and inherits(self, NoiseField, "forward")):
            at = fields.to_lanes(torch.from_numpy(self.grid.to_index(nodes.points())).movedim(-1, 0), [1] * ndim)

            def sampled(increments: Tensor) -> Tensor:
                field = fields.as_volume(self(increments))
                points = at.to(field).expand(len(field), *at.shape)
                return product(warp(field, points, at.shape[:3]).movedim(1, -1), field.new_tensor(turn))

            return sampled
        bands = [Band(np.eye(1))] * (3 - ndim)
        for own, (axis, size) in enumerate(zip(axes, nodes.shape, strict=True)):
            positions = (index[axis, -1] + index[axis, own] * np.arange(size)) / max(self.grid.shape[axis] - 1, 1)
            rows = self.profiles(torch.from_numpy(positions).to(self.amplitude), axis).detach().cpu().numpy()
            bands.append(Band(np.where(np.abs(rows) > 1e-9, rows, 0)))
        lanes = torch.from_numpy(turn).to(self.amplitude.device, torch.float32)

        def filtered(increments: Tensor) -> Tensor:
            ordered = (increments * self.amplitude).float().permute(0, *(2 + axis for axis in axes), 1)
            coefficients = product(ordered, lanes)
            return ops.separable(coefficients if ndim == 3 else coefficients[:, None], tuple(bands))

        return filtered

    def _at(self, coefficients: Tensor, points: Tensor) -> Tensor:
        ndim = self.grid.ndim
        matrix = np.linalg.inv(self.grid.affine)[:-1] / np.maximum(np.array(self.grid.shape) - 1, 1)[:, None]
        along = [
            sum((points[..., i] * row[i] for i in range(1, ndim)), points[..., 0] * row[0] + row[-1])
            for row in matrix.tolist()
        ]
        values = product(self.profiles(along[0], 0), coefficients.movedim(-1 - ndim, -1).flatten(-ndim))
        for axis in range(1, ndim):
            rows = self.profiles(along[axis], axis)[..., None]
            values = (values.unflatten(-1, (self.controls[axis], -1)) * rows).sum(-2)
        return values

    def profiles(self, positions: Tensor, axis: int) -> Tensor:
        """Return each control point's factor along one axis, (..., controls), at fractions of the grid's extent."""
        raise NotImplementedError(f"{type(self).__name__} must define profiles or forward")


class BSplineNoise(NoiseField):
    """Noise whose fields σ_l are cubic B-splines, scaled so that the variance Σσ_l² is the same everywhere.

    Args:
        amplitude: the standard deviation, for each axis and in world units, of the displacement built up over t in
            [0, 1]. A tensor that broadcasts to (d, *controls) gives each field its own. A parameter if `learnable`.
        controls: control points along each axis.
    """

    def __init__(
        self, grid: Grid, *, amplitude: float | Tensor = 1.0, controls: int | Sequence[int] = 9, learnable: bool = False
    ) -> None:
        super().__init__(grid, amplitude, controls, learnable)

    def profiles(self, positions: Tensor, axis: int) -> Tensor:
        return bspline_rows(positions, self.controls[axis])


class GaussianNoise(NoiseField):
    """Noise whose fields are exp(−|x − c|²/2·width²), scaled so that the mean variance on the grid is amplitude².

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

    def profiles(self, positions: Tensor, axis: int) -> Tensor:
        return self._bumps(positions, axis) / self._norms[axis]
