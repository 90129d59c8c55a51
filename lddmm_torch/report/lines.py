"""Lines over a plane: label outlines and the deformed grid. Each is (N, 2) pixels from the top left corner."""

from __future__ import annotations

import numpy as np
from contourpy import contour_generator
from scipy.ndimage import find_objects, gaussian_filter


def _contours(values: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    generator = contour_generator(z=values, line_type="Separate")
    return [np.asarray(line) + 0.5 for level in levels for line in generator.lines(level)]


def outlines(labels: np.ndarray, voxel: float) -> list[np.ndarray]:
    """Around each label but zero of a picture (H, W). The steps of voxels, `voxel` pixels wide, are rounded off."""
    values, numbers = np.unique(labels, return_inverse=True)
    numbers, width = numbers.reshape(labels.shape), float(np.clip(0.45 * voxel, 0.5, 3))
    found, margin = [], int(3 * width) + 1
    for number, box in enumerate(find_objects(numbers + 1)):
        if values[number] != 0:
            rows, columns = (slice(max(part.start - margin, 0), part.stop + margin) for part in box)
            inside = gaussian_filter((numbers[rows, columns] == number).astype(float), width)
            found += [line + np.array([columns.start, rows.start]) for line in _contours(inside, np.array([0.5]))]
    return found


def grid_lines(sources: np.ndarray, spacing: float) -> list[np.ndarray]:
    """A square grid, carried as an image is: to each pixel from its place `sources` (H, W, 2), also in pixels."""
    found = []
    for coordinate in np.moveaxis(sources / spacing - 0.5, -1, 0):
        found += _contours(coordinate, np.arange(np.ceil(coordinate.min()), coordinate.max()))
    return found
