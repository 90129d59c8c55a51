"""The one direction in which a map may move, as an EPI scan is distorted."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.orientation import lift_points
from lddmm_torch.images.pair import Pair
from lddmm_torch.transforms.slices import SliceGrid

_PARALLEL = math.cos(math.radians(3))  # which misses a twentieth of a distortion
_TILTED, _LARGER = math.cos(math.radians(45)), 1.25


def _letters(grid: Grid) -> list[str]:
    """A slice keeps the letters that its axes have in its file."""
    thin = grid.thin_axis if isinstance(grid, SliceGrid) and grid.thin_axis is not None else 2
    return [letter for axis, letter in enumerate("ijk") if grid.ndim == 3 or axis != thin]


def restricted(pair: Pair, world: np.ndarray) -> dict[str, Pair]:
    """The pair under each reading of `along`, given the affine start.

    A bare letter may name the axis of either image, since either may be the distorted one. If both run the same way
    but for a tilt, and one image has larger voxels, that is the EPI.
    """
    if pair.settings.along is None:
        return {"": pair}
    role, _, letter = pair.settings.along.rpartition("-")
    images = {"fixed": pair.fixed.subject.image, "moving": pair.moving.subject.image}
    box, found = pair.pyramid.box, dict[str, np.ndarray]()
    for name in [role] if role else images:
        if letter in (letters := _letters(grid := images[name].grid)):
            step = lift_points(grid.affine[None, :-1, letters.index(letter)])[0]
            step = np.linalg.solve(world[:3, :3], step) if name == "moving" else step
            direction = np.linalg.solve(box.affine[:3, :3] / box.spacing, step / np.linalg.norm(step)).round(6)
            direction /= np.linalg.norm(direction)
            if all(abs(direction @ other) < _PARALLEL for other in found.values()):
                found[f"{name}-{letter}"] = direction
    if not found:
        image = images[role or "fixed"]
        raise InputError(f"along {letter}: {image.name} is 2D, with the axes {' and '.join(_letters(image.grid))}")
    if len(found) == 2 and abs(np.dot(*found.values())) > _TILTED:
        sizes = {name: image.grid.voxel_volume for name, image in images.items()}
        found = {name: d for name, d in found.items() if _LARGER * sizes[name.partition("-")[0]] > max(sizes.values())}
    return {name: replace(pair, model=replace(pair.model, direction=tuple(d.tolist()))) for name, d in found.items()}
