"""Carrying an RT structure set along a route, as contours or into a label map."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.applying.grids import grid_at
from lddmm_torch.io.applying.points import require_valid
from lddmm_torch.io.images.dicom.series import read_stack
from lddmm_torch.io.images.dicom.slices import Slice
from lddmm_torch.io.images.files import check_image_suffix, holds_dicom, read_header, write_image
from lddmm_torch.io.images.header import flip_lps
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.points.structures import (
    CLOSED,
    Contour,
    Structure,
    named_structures,
    read_structures,
    write_structures,
)
from lddmm_torch.io.refusals import naming
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.io.transforms.routes import Route
from lddmm_torch.transforms.contours import Planes, Solid, are_flat
from lddmm_torch.transforms.slabs import slab_points, slabs
from lddmm_torch.transforms.slices import as_volume, into_plane

_LINES = 20  # across a voxel, on which a solid is exact


def _warn(source: Path, message: str, names: Sequence[str]) -> None:
    if names:
        warnings.warn(f"{source}: {message}: {', '.join(names)}", InputWarning, stacklevel=1)


def _solids(structures: Sequence[Structure], stored: Sequence[Structure], source: Path, grid: Grid) -> dict[int, Solid]:
    """By their numbers. All that are `stored` in the file tell the planes, whichever are chosen."""
    every = [contour.points for each in stored for contour in each.contours if contour.is_closed]
    closed = {each.number: [contour.points for contour in each.contours if contour.is_closed] for each in structures}
    if not any(closed.values()):
        return {}
    with naming(source, "a structure set"):
        planes = Planes.of(every, grid.spacing[2])
    return {number: Solid(found, planes, grid.spacing.min() / _LINES) for number, found in closed.items() if found}


def names_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.names.csv")


def structures_to_labels(
    route: Route, source: Path, output: Path, names: Sequence[str], reference: Path | None
) -> None:
    """A voxel gets the number of the smallest structure that holds its centre."""
    check_image_suffix(output, is_labels=True)
    if (end := grid_at(route.end, reference, None)) is None:
        raise InputError(f"{route}: does not tell the grid of the output; give an image on it with --reference")
    grid, stored = as_volume(end), read_structures(source)
    structures = named_structures(stored, names, source)
    solids, transform = _solids(structures, stored, source, grid), route.for_images(route.start, grid)
    if not solids:
        raise InputError(f"{source}: has no closed contours, so it gives no labels")
    values = {each.number: each.number if each.number > 0 else max(solids) + n for n, each in enumerate(structures, 1)}
    require_memory(4 * np.prod(grid.shape, dtype=float), "the label map")
    labels, covered = np.zeros(grid.shape, np.min_scalar_type(max(values.values())), order="F"), set()
    for slab in slabs(grid):
        part = labels[..., slab].reshape(-1, order="F")
        local = into_plane(transform.map_points(slab_points(grid, slab)), next(iter(solids.values())).planes.frame)
        for number, solid in sorted(solids.items(), key=lambda item: -item[1].volume):
            inside = solid.contains(local)
            covered |= set(np.unique(part[inside]).tolist())
            part[inside] = values[number]
    present = set(np.unique(labels).tolist())
    message = "these lose voxels to smaller structures that overlap them; --structure takes one alone"
    _warn(source, message, [each.name for each in structures if values[each.number] in covered])
    _warn(source, "these get no voxel", [each.name for each in structures if values[each.number] not in present])
    write_image(Image(labels.reshape(end.shape), end, str(output)), output)
    write_table(names_path(output), ["label", "name"], ([values[each.number], each.name] for each in structures))


def _slices_of(destination: Path) -> tuple[Grid, list[tuple[Grid, Slice | None]]]:
    """Its grid, and each of its slices as a grid of one."""
    if not holds_dicom(destination):
        grid = as_volume(read_header(destination).grid)
        return grid, [(grid.resliced([*grid.shape[:2], 1], [0, 0, n]), None) for n in range(grid.shape[2])]
    with naming(destination, "an image"), warnings.catch_warnings(action="ignore"):  # nothing is resampled here
        stack = read_stack(destination)
        if stack.volumes[0][0].position is None:
            raise InputError("does not say where its slices lie")
    grid = as_volume(stack.grid)
    index = grid.to_index([flip_lps(3) * np.asarray(one.position) for one in stack.volumes[0]])
    return grid, [
        (grid.resliced([*grid.shape[:2], 1], at), one) for at, one in zip(index, stack.volumes[0], strict=True)
    ]


def move_structures(
    route: Route, source: Path, output: Path, names: Sequence[str], reference: Path | None, destination: Path | None
) -> None:
    """Point by point; or with a `destination`, cut anew by its slices, which a planning system needs."""
    grid, slices = _slices_of(destination) if destination else (route.end, [])
    start, stored = grid_at(route.start, reference, None), read_structures(source)
    structures = named_structures(stored, names, source)
    forwards = route.for_points(start, grid)
    if forwards.ndim != 3:
        raise InputError(f"{source}: a structure set is 3D but the transform is 2D")
    moved = []
    for each in structures:
        points = [contour.points for contour in each.contours]
        reached = require_valid(forwards.map_points(np.concatenate([np.zeros((0, 3)), *points])), source)
        parts = np.split(reached, np.cumsum([len(part) for part in points], dtype=int))
        moved.append(replace(each, contours=[replace(c, points=p) for c, p in zip(each.contours, parts, strict=False)]))
    if grid is not None and slices:
        solids, backwards = _solids(structures, stored, source, grid), route.for_images(start, grid)
        for number, each in enumerate(moved):
            if solid := solids.get(each.number):
                near = np.concatenate([contour.points for contour in each.contours])
                cuts = [Contour(c, CLOSED, image) for plane, image in slices for c in solid.cut(backwards, plane, near)]
                moved[number] = replace(each, contours=[*cuts, *(c for c in each.contours if not c.is_closed)])
        _warn(
            source, "these meet no slice", [each.name for each in moved if each.number in solids and not each.contours]
        )
    elif (closed := [c.points for each in moved for c in each.contours if c.is_closed]) and not are_flat(closed):
        message = "its contours are no longer flat; for a planning system, cut them anew with --destination IMAGE"
        warnings.warn(f"{output}: {message}", InputWarning, stacklevel=1)
    write_structures(moved, source, [image for _, image in slices if image], output)
