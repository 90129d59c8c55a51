"""Solids that are drawn as closed contours in parallel planes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.transforms.base import Transform
from lddmm_torch.transforms.slices import into_plane, plane_through

FLAT = 0.1  # mm by which the points of one plane may differ in height
_FINER = 3  # samples across a voxel, for cutting


def vector_area(contour: np.ndarray) -> np.ndarray:
    """Its normal, as long as its area."""
    return np.cross(centred := contour - contour.mean(0), np.roll(centred, -1, 0)).sum(0) / 2


def are_flat(contours: Sequence[np.ndarray]) -> bool:
    """Whether they lie in parallel planes."""
    normal = max(map(vector_area, contours), key=np.linalg.norm)
    return all(np.ptp(contour @ normal) <= FLAT * np.linalg.norm(normal) for contour in contours)


@dataclass(frozen=True)
class Planes:
    """Those of all contours of a set. Each stands for a slab that reaches halfway to its neighbours.

    Attributes:
        frame: the rigid matrix from a plane's x, y and height to RAS.
        edges: (planes, 2), the lower and upper height of each slab.
    """

    frame: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, contours: Sequence[np.ndarray], lone: float) -> Planes:
        """`lone` is the thickness if there is only one plane."""
        normal = max(map(vector_area, contours), key=np.linalg.norm)
        if not normal.any() or not are_flat(contours):
            raise InputError("its contours do not lie in parallel planes, so they enclose no volume")
        frame = plane_through(np.zeros(3), normal)
        heights = np.sort([into_plane(contour, frame)[:, 2].mean() for contour in contours])
        heights = heights[np.diff(heights, prepend=-np.inf) > FLAT]
        gaps = np.pad(np.diff(heights) if len(heights) > 1 else [lone], 1, mode="reflect")
        # A gap that is much wider than both of those beside it lies between two structures.
        beside = np.maximum(gaps[:-2], gaps[2:])
        reach = np.pad(np.where(gaps[1:-1] > 1.5 * beside, beside, gaps[1:-1]), 1, mode="edge")[: len(heights) + 1] / 2
        return cls(frame, np.column_stack([heights - reach[:-1], heights + reach[1:]]))

    def number_at(self, heights: np.ndarray) -> np.ndarray:
        """−1 outside all slabs."""
        number = np.searchsorted(self.edges[:, 0], heights, side="right") - 1
        return np.where(heights < self.edges[number, 1] + 1e-6, number, -1)


class Solid:
    """A point is inside if a ray from it crosses its plane's contours an odd number of times, so holes are holes.

    The crossings of lines `fineness` apart are sorted once, and a point counts those that come before it.
    """

    def __init__(self, contours: Sequence[np.ndarray], planes: Planes, fineness: float) -> None:
        self.contours, self.planes, self._fineness = contours, planes, fineness
        local = [into_plane(contour, planes.frame) for contour in contours]
        self._low, self._high = np.concatenate(local).min(0)[:2], np.concatenate(local).max(0)[:2]
        self._width, self._lines = (self._high - self._low + 1) / [1, fineness] // 1 + 1
        self._crossings = np.sort(np.concatenate([self._crossings_of(contour) for contour in local]))
        self.volume = float(np.diff(self._crossings)[::2].sum()) * fineness

    def _key(self, plane: np.ndarray, line: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (plane * self._lines + line) * self._width + x

    def _crossings_of(self, contour: np.ndarray) -> np.ndarray:
        x, y = ((contour[:, :2] - self._low) / [1, self._fineness]).T
        next_x, next_y = np.roll(x, -1), np.roll(y, -1)
        first, end = np.ceil(np.sort([y, next_y], axis=0) - 0.5).astype(int)
        edge = np.repeat(np.arange(len(x)), end - first)
        line = first[edge] + np.arange(len(edge)) - np.searchsorted(edge, edge)
        share = (line + 0.5 - y[edge]) / (next_y - y)[edge]
        return self._key(self.planes.number_at(contour[:, 2].mean()), line, x[edge] + share * (next_x - x)[edge])

    def contains(self, local: np.ndarray) -> np.ndarray:
        """For points (N, 3) in the planes' frame."""
        inside = ((local[:, :2] >= self._low) & (local[:, :2] <= self._high)).all(axis=1)
        x, y = (local[inside, :2] - self._low).T
        keys = self._key(self.planes.number_at(local[inside, 2]), y // self._fineness, x)
        inside[inside] = np.searchsorted(self._crossings, keys, side="right") % 2
        return inside

    def cut(self, transform: Transform, plane: Grid, near: np.ndarray) -> list[np.ndarray]:
        """Its outlines in a grid of one slice, which `transform` takes to its world.

        `near` are its own points, brought to the grid's world.
        """
        from skimage.measure import approximate_polygon, find_contours

        index, rim = plane.to_index(near), 2 + np.ptp(self.planes.edges, axis=1).max() / plane.spacing
        first = np.maximum(np.floor(index.min(0) - rim), 0).astype(int)
        sizes = np.minimum(np.ceil(index.max(0) + rim), plane.shape).astype(int) - first
        if sizes.min() < 1:
            return []
        corner = [*(first[:2] - 0.5 + 0.5 / _FINER), 0]
        fine = plane.resliced([*(_FINER * sizes[:2]), 1], corner, [1 / _FINER, 1 / _FINER, 1])
        inside = self.contains(into_plane(transform.map_points(fine.points().reshape(-1, 3)), self.planes.frame))
        outlines = find_contours(np.pad(inside.reshape(fine.shape[:2]), 1), 0.5)
        return [fine.to_world(np.pad(approximate_polygon(c, 1e-3)[:-1] - 1, [(0, 0), (0, 1)])) for c in outlines]
