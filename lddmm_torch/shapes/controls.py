"""A few points that carry the momentum of many. The velocity is smooth, so points half a width apart determine it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.io.memory import require_memory
from lddmm_torch.shapes.comparison import distinct_rows
from lddmm_torch.shapes.distances import Distance
from lddmm_torch.shapes.flow import Trace
from lddmm_torch.shapes.kernel import GaussianKernel
from lddmm_torch.shapes.noise import PointNoise

_SPACINGS = 0.5, 0.7, 1.0  # in widths of the kernel: the first that needs few enough points
_FEW, _MOST = 1400, 6000
_FLOOR = 1e-5  # on the kernel's eigenvalues, where it interpolates


def control_points(points: np.ndarray, kernel_width: float, name: str) -> np.ndarray:
    """The indices of the points that are nearest to the centres of the cells of a lattice."""
    for spacing in _SPACINGS:
        cells, fractions = np.divmod((points - points.mean(0)) / (spacing * kernel_width), 1)
        order = np.square(fractions - 0.5).sum(1).argsort(kind="stable")
        if len(chosen := np.sort(order[distinct_rows(cells[order])[0]])) <= _FEW:
            break
    if len(chosen) > _MOST:
        raise InputError(f"{name}: a kernel width of {kernel_width:g} needs {len(chosen)} control points, over {_MOST}")
    return chosen


class Interpolation:
    """Where `points` (N, d) go if `controls` (P, d) move."""

    def __init__(self, points: Tensor, controls: Tensor, kernel: GaussianKernel) -> None:
        require_memory(40 * len(points) * len(controls), f"following {len(points)} points")
        matrix = kernel.matrix(controls, controls)
        matrix.diagonal().add_(_FLOOR)
        weights = torch.linalg.solve(matrix, kernel.matrix(controls, points)).T
        # Weights that sum to one follow a translation exactly, also beyond the outermost controls.
        self.points, self.controls, self.weights = (
            points,
            controls,
            weights + (1 - weights.sum(1, keepdim=True)) / len(controls),
        )

    def __call__(self, moved: Tensor) -> Tensor:
        return self.points + self.weights @ (moved - self.controls)

    def composed(self, distance: Distance) -> Distance:
        """A distance of the points, as one of the controls."""

        def of_controls(points: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = distance(self(points))
            return value, self.weights.T @ gradient

        return of_controls


def carried(
    points: Tensor, trace: Trace, kernel: GaussianKernel, noise: PointNoise, increments: Tensor | None
) -> Tensor:
    """(M, T+1, N, d): points (N, d) in the flow of other points' strings, by the steps of `StringFlow`."""
    path, steps = [points.expand(len(trace.centres), -1, -1)], trace.centres.shape[1]
    drift = torch.zeros_like(path[0])
    for t in range(steps):
        centre = (
            path[-1] + (drift if increments is None else drift + noise.displacement(increments[:, t], path[-1])) / 2
        )
        drift = kernel.sums(centre, trace.centres[:, t], trace.momenta[:, t]) / steps
        path.append(path[-1] + (drift if increments is None else drift + noise.displacement(increments[:, t], centre)))
    return torch.stack(path, 1)


def on_all(momenta: np.ndarray, controls: np.ndarray | None, count: int) -> np.ndarray:
    """The momenta (..., P, d) of the controls, among the zeros of the other points."""
    if controls is None:
        return momenta
    whole = np.zeros((*momenta.shape[:-2], count, momenta.shape[-1]))
    whole[..., controls, :] = momenta
    return whole
