"""Correcting the match of two slides by their detail on a finer level than the one that was registered.

The moving slide is warped on to that level, and each window's remaining shift is the peak of the correlation of the
edges' directions. Windows without a clear peak that their neighbours confirm, as in sections that share no cells,
change nothing.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lift_points
from lddmm_torch.images.results.result import RegistrationResult
from lddmm_torch.images.results.transform import FlowTransform, without_folds
from lddmm_torch.images.slides.warping import BlockWarper, level_for, on_cores
from lddmm_torch.images.start.agreement import directions
from lddmm_torch.images.stopwatch import Progress
from lddmm_torch.io.images.levels import Box, Level, blocks, level_near, placed, reduced_grid
from lddmm_torch.io.images.picture_grids import full_grid
from lddmm_torch.io.refusals import naming
from lddmm_torch.matching.volume import blurred
from lddmm_torch.transforms.interpolation import sample_linear

_FINER = 6
_WINDOW, _REACH, _PEAK = 64, 12, 3  # pixels: the side, the longest shift, and the radius of a peak
_SETTLED, _CONFIRMED = 0.25, 1.5  # pixels
_ROUNDS, _AT_ONCE = 2, (8, 8)


def window_shifts(fixed: np.ndarray, warped: np.ndarray) -> np.ndarray:
    """For windows (N, side, side): the r (N, 2) for which warped(x + r) = fixed(x), or NaN if none stands out."""
    spectra, lattice = [], Grid.regular((1, *fixed.shape[1:]))
    for windows in fixed, warped:
        values = blurred(torch.from_numpy(windows)[:, None, None], lattice, 0.7)  # a wider peak is found more exactly
        spectra.append(torch.fft.rfft2(directions(values, None)[:, :, 0]))
    scores = torch.fft.irfft2((spectra[0].conj() * spectra[1]).sum(1)).numpy()
    near, rows = np.arange(-_REACH - 1, _REACH + 2), np.arange(len(scores))
    scores = scores[:, near[:, None], near] / (scores.std((1, 2), keepdims=True) + 1e-9)
    i, j = np.add(np.unravel_index(scores[:, 1:-1, 1:-1].reshape(len(rows), -1).argmax(1), (len(near) - 2,) * 2), 1)
    apart = np.hypot(near[:, None] - near[i, None, None], near - near[j, None, None]) > _PEAK
    peak, rival = scores[rows, i, j], np.where(apart, scores, 0).max((1, 2))
    is_clear = (peak > constants.CHANCE_SCORE) & (peak > constants.CLEAR_LEAD * rival)
    sides = np.array([[scores[rows, i + step, j], scores[rows, i, j + step]] for step in (-1, 1)])
    fraction = (sides[1] - sides[0]) / (2 * (2 * peak - sides.sum(0))).clip(1e-6)  # the top of a parabola
    return np.where(is_clear, near[[i, j]] + fraction.clip(-1, 1), np.nan).T


def _confirmed(shifts: np.ndarray) -> np.ndarray:
    """Which windows (X, Y) have two neighbours with about the same shift."""
    padded, (width, height) = np.pad(shifts, [(1, 1), (1, 1), (0, 0)], constant_values=np.nan), shifts.shape[:2]
    around = np.array([padded[i : i + width, j : j + height] for i in range(3) for j in range(3)])
    return (np.linalg.norm(around - shifts, axis=-1) < _CONFIRMED).sum(0) > 2


def _measured(result: RegistrationResult, fixed: Level, moving: Level, windows: Grid, progress: Progress) -> np.ndarray:
    warper = BlockWarper(result.moving.name, moving, result.transform, fixed.grid, np.dtype(np.float32))

    def cut(values: np.ndarray, whole: Image) -> np.ndarray:
        grey = np.nan_to_num(values.mean(-1, dtype=np.float32) / np.float32(ranges[whole]))
        return (
            grey.reshape(len(grey) // _WINDOW, _WINDOW, -1, _WINDOW).swapaxes(1, 2).reshape(-1, _WINDOW, _WINDOW).copy()
        )

    def measure(box: Box) -> np.ndarray:
        pixels = tuple(slice(_WINDOW * part.start, _WINDOW * part.stop) for part in box)
        with naming(result.fixed.name, "an image"):
            own = cut(fixed.read(pixels).array, result.fixed)
        return window_shifts(own, cut(warper((pixels, slice(None))).values, result.moving))

    ranges = {
        image: float(np.nanmax(image.array)) - float(np.nanmin(image.array)) for image in (result.fixed, result.moving)
    }
    shifts, boxes = np.empty((*windows.shape, 2)), list(blocks(windows.shape, _AT_ONCE))
    for number, (box, found) in enumerate(zip(boxes, on_cores(measure, boxes), strict=True)):
        shifts[box] = found.reshape(shifts[box].shape)
        progress("detail", number / len(boxes))
    return shifts


def _corrected(transform: FlowTransform, shifts: Image, grid: Grid) -> FlowTransform:
    """x → T(x + shift), to first order. The last step of the flow is the first that a fixed point takes."""
    flow = transform.flow
    index = shifts.grid.to_index(flow.grid.points().reshape(-1, 3)[:, :2])
    world = lift_points(np.stack([sample_linear(component, index) for component in shifts.channels_first], 1))
    increments = flow.increments.clone()
    increments[0, -1, ..., :3] -= torch.from_numpy(world @ np.linalg.inv(flow.grid.affine[:3, :3]).T).view(
        *flow.grid.shape, 3
    )
    return without_folds(replace(flow, increments=increments), transform.affine, grid)[0]


def with_detail(
    result: RegistrationResult, fixed_levels: tuple[Level, ...], moving_levels: tuple[Level, ...], progress: Progress
) -> RegistrationResult:
    grid, sides = result.fixed.grid, ((fixed_levels, result.fixed), (moving_levels, result.moving))
    fixed_levels, moving_levels = (placed(levels, levels[0].grid, full_grid(image.grid)) for levels, image in sides)
    fixed = level_near(fixed_levels, math.sqrt(grid.voxel_volume) / _FINER)
    if min(fixed.grid.shape) < 3 * _WINDOW:
        return result
    moving = level_for(moving_levels, result.transform, fixed.grid)
    windows = reduced_grid(fixed.grid, [n // _WINDOW for n in fixed.grid.shape], _WINDOW)
    counted = np.ones(windows.shape)
    if result.weights is not None:
        counted = sample_linear(result.weights.array, grid.to_index(windows.points().reshape(-1, 2))).reshape(
            windows.shape
        )
    share = 0.0
    for _ in range(_ROUNDS):
        shifts = _measured(result, fixed, moving, windows, progress)
        if not (confirmed := _confirmed(shifts)).any():
            break
        weights, share = (confirmed * counted)[..., None], confirmed.mean()
        total, weight = (ndimage.gaussian_filter(x, (0.7, 0.7, 0)) for x in (weights * np.nan_to_num(shifts), weights))
        field = Image(total / (weight + 0.02) @ fixed.grid.affine[:2, :2].T, windows)
        result = replace(result, _transform=_corrected(result._transform, field, grid))
        if np.percentile(np.linalg.norm(shifts[confirmed], axis=1), 90) < _SETTLED:
            break
    account = (
        f"{share:.0%} of the windows on a level of {'×'.join(map(str, fixed.grid.shape))} pixels have corrected the map"
    )
    return replace(result, choices={**result.choices, "detail": account})
