"""Which planes of an image to show, which way up, and the values on them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.length_units import is_picture, is_plain_array
from lddmm_torch.transforms.interpolation import is_inside, sample_linear
from lddmm_torch.transforms.slices import plane_of

# The RAS axes that run backwards along the screen's right and down, which is how radiologists look at them.
_SCREEN_AXES = {"Axial": (0, 1), "Coronal": (0, 2), "Sagittal": (1, 2)}
_OBLIQUE = 0.38  # sin 22.5°: a direction that leans further than this gets a second letter
_PROBES = {2: 128, 3: 48}  # along each axis, to find the subject
_MARGIN = 0.06


@dataclass(frozen=True, eq=False)
class Plane:
    """A rectangle of square pixels in an image's world.

    Attributes:
        title: "Axial", "Coronal" or "Sagittal", whichever is nearest; empty if the image has no anatomical frame.
        sides: the anatomical directions of the left, right, top and bottom edge; or none.
        corner: the world position of the top left corner.
        steps: (2, d), the world vectors of one pixel to the right and one down.
        size: (width, height) in pixels.
    """

    title: str
    sides: tuple[str, ...]
    corner: np.ndarray
    steps: np.ndarray
    size: tuple[int, int]

    @property
    def pixel(self) -> float:
        return float(np.linalg.norm(self.steps[0]))

    def points(self) -> np.ndarray:
        """World positions (height, width, d) of the pixels' centres."""
        columns, rows = np.meshgrid(*(np.arange(n) + 0.5 for n in self.size))
        return self.corner + columns[..., None] * self.steps[0] + rows[..., None] * self.steps[1]

    def project(self, points: np.ndarray) -> np.ndarray:
        """World points (..., d) as pixels to the right of the corner, and below it."""
        return (points - self.corner) @ self.steps.T / self.pixel**2


def sample(image: Image, points: np.ndarray) -> np.ndarray:
    """Linear values (..., channels) at world points (..., d). NaN where the image has none."""
    index = image.grid.to_index(points.reshape(-1, image.grid.ndim))
    channels = image.channels_first
    channels = channels.astype(np.float32) if channels.dtype == np.float16 else channels
    values = np.stack([sample_linear(channel, index) for channel in channels], -1)
    values[~(is_inside(index, image.grid.shape)[:, None] & np.isfinite(values))] = np.nan
    return values.reshape(*points.shape[:-1], -1)


def sample_labels(labels: Image, points: np.ndarray) -> np.ndarray:
    """The nearest voxel's label at world points (..., d). Zero where the image has none."""
    index = labels.grid.to_index(points.reshape(-1, labels.grid.ndim))
    inside, values = is_inside(index, labels.grid.shape), np.zeros(len(index), labels.array.dtype)
    values[inside] = labels.array[tuple(np.floor(index[inside] + 0.5).astype(np.intp).T)]
    return np.nan_to_num(values, posinf=0, neginf=0).reshape(points.shape[:-1])


def _probed_indices(grid: Grid) -> list[np.ndarray]:
    return [np.linspace(0, n - 1, min(n, _PROBES[grid.ndim])).round() for n in grid.shape]


def probes(grid: Grid) -> np.ndarray:
    """World positions (*shape, d) of a coarse lattice of the grid's voxels, from corner to corner."""
    return grid.to_world(np.stack(np.meshgrid(*_probed_indices(grid), indexing="ij"), -1))


def choose_planes(image: Image, interest: np.ndarray, extent: np.ndarray, pixels: int) -> tuple[Plane, ...]:
    """Three planes of a volume, or the one of a slice, all at one scale.

    They follow the image's own axes, so that an oblique stack is seen in its slices.

    Args:
        interest: weights at `probes(image.grid)`. Each plane goes where it meets the most.
        extent: which of those points the view must hold.
        pixels: along the longest side, at most.
    """
    grid, probed = image.grid, _probed_indices(image.grid)
    box = _box(grid, probed, extent)
    pixel = max((np.ptp(box, axis=1) * grid.spacing).max() / pixels, grid.spacing.min() / 3)
    planes = []
    for title, axes, signs in _screens(image):
        limits = [box[axis] if axis in axes else [_fullest(interest, axis, probed[axis])] for axis in range(grid.ndim)]
        corners = grid.to_world(list(itertools.product(*limits)))
        right, down = (grid.affine[:-1, axes] * signs / grid.spacing[axes]).T
        down = down - right * (right @ down)  # the header may be sheared
        frame = np.stack([right, down / np.linalg.norm(down)])
        spans = np.ptp(corners @ frame.T, axis=0)
        width, height = np.maximum(np.round(spans / pixel), 2).astype(int).tolist()
        corner = corners.mean(0) - np.array([width, height]) @ frame * pixel / 2
        across, along = _in_ras(grid, frame)
        sides = tuple(map(_letters, (-across, across, -along, along))) if title else ()
        planes.append(Plane(title, sides, corner, frame * pixel, (width, height)))
    return tuple(planes)


def _in_ras(grid: Grid, vectors: np.ndarray) -> np.ndarray:
    return vectors if grid.ndim == 3 else vectors @ plane_of(grid)[:3, :2].T


def _screens(image: Image) -> list[tuple[str, list[int], list[int]]]:
    """For each plane: its title, the array axes that run to the right and down, and whether they do so forwards."""
    grid = image.grid
    if is_plain_array(image):
        return [("", [1, 0], [1, 1])]
    directions, axes = _in_ras(grid, (grid.affine[:-1, :-1] / grid.spacing).T), range(grid.ndim)
    nearest = max(itertools.permutations(range(3), grid.ndim), key=lambda p: np.abs(directions[axes, p]).sum())
    return [
        (
            "" if is_picture(image) else title,
            [nearest.index(w) for w in world],
            [-1 if directions[nearest.index(w), w] > 0 else 1 for w in world],
        )
        for title, world in _SCREEN_AXES.items()
        if set(world) <= set(nearest)
    ]


def _letters(direction: np.ndarray) -> str:
    strongest = np.argsort(-np.abs(direction))
    return "".join(("RAS" if direction[w] > 0 else "LPI")[w] for w in strongest if abs(direction[w]) > _OBLIQUE)


def _profile(weights: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1).sum(1)


def _fullest(interest: np.ndarray, axis: int, indices: np.ndarray) -> float:
    """The index of the slice with the most of interest. Of slices that are much alike, the subject's middle wins."""
    profile = _profile(interest, axis) + 1e-9
    offsets = indices - np.average(indices, weights=profile)
    spread = np.average(offsets**2, weights=profile) + 1e-9
    return float(indices[np.argmax(profile / (1 + offsets**2 / spread))])


def _box(grid: Grid, probed: list[np.ndarray], extent: np.ndarray) -> np.ndarray:
    """(d, 2): the first and last continuous index of the view along each axis."""
    box = np.array([(-0.5, n - 0.5) for n in grid.shape])
    if extent.any():
        used = [indices[_profile(extent, axis) > 0][[0, -1]] for axis, indices in enumerate(probed)]
        margin = _MARGIN * (np.ptp(used, axis=1) * grid.spacing).max() / grid.spacing
        margin += np.array(grid.shape) / [len(indices) for indices in probed]
        box = np.clip(used + margin[:, None] * [-1, 1], box[:, :1], box[:, 1:])
    return box
