"""From an image to the coefficients of the quadratic B-spline that passes through its voxels.

The slope of a linear interpolant jumps at every voxel, so a descent on it enlarges the least change of its images. The
spline's slope is continuous, and is the exact derivative of its values. `warp` samples it with `degree=2`.
"""

import functools
import math

import numpy as np

from lddmm_torch.ops.layout import Band

_POLE = 2 * math.sqrt(2) - 3  # of the inverse of the spline's own samples, (1, 6, 1)/8
_REACH = 7  # the taps beyond it add up to 3·10⁻⁶


@functools.lru_cache(256)
def spline_band(size: int) -> Band:
    """(size + 2, size): one coefficient for each voxel, and one more beyond each end. A single voxel stays as it is.

    The image is mirrored about its outer faces, so the spline is level there, and joins the constant beyond smoothly.
    """
    if size == 1:
        return Band(np.eye(1))
    offsets = np.arange(-_REACH, _REACH + 1)
    taps = _POLE ** np.abs(offsets)
    voxels = np.pad(np.arange(size), _REACH + 1, "symmetric")
    rows, matrix = np.arange(size + 2)[:, None], np.zeros((size + 2, size))
    np.add.at(matrix, (rows, voxels[rows + _REACH + offsets]), taps / taps.sum())
    return Band(matrix)


@functools.lru_cache(256)
def spline_values(size: int) -> Band:
    """(size, size + 2), which undoes `spline_band`."""
    first, middle, last = (np.eye(size, size + 2, k) for k in range(3))
    return Band((first + 6 * middle + last) / 8 if size > 1 else np.eye(1))
