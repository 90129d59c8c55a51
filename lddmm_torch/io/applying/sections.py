"""`lddmm apply` for a section in a volume: images come on to the section, and points go into the volume."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.io.applying.grids import grid_at
from lddmm_torch.io.applying.images import Warping
from lddmm_torch.io.applying.points import warn_if_outside
from lddmm_torch.io.images.files import check_image_suffix, open_image, read_image
from lddmm_torch.io.images.picture_grids import PictureGrid
from lddmm_torch.io.output import atomic_file, write_npy
from lddmm_torch.io.points.files import read_point_file
from lddmm_torch.io.points.frames import with_frame
from lddmm_torch.io.points.point_file import Frame, spell
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.io.transforms.results import read_section
from lddmm_torch.transforms.interpolation import Interpolation, interpolator, is_inside
from lddmm_torch.transforms.slices import into_plane, plane_of


def plan_cut(
    folder: Path,
    source: Path,
    output: Path,
    *,
    interpolation: Interpolation,
    reference: Path | None = None,
    fill: float = 0,
    spacing: float | None = None,
) -> Warping:
    check_image_suffix(output, is_labels=interpolation == "label")
    (transform, known), file = read_section(folder), open_image(source)
    grid = grid_at(known, reference, spacing) or known
    if file.header.grid.ndim != 3 or grid.ndim != 2:
        raise InputError(f"{folder}: placed a section in a volume, so it brings a 3D image on to a 2D one")
    return Warping(file, transform, grid, grid, output, interpolation, fill)


def _regions(folder: Path, points: np.ndarray) -> list[str] | None:
    if not (path := folder / "labels.nii.gz").is_file():
        return None
    labels = read_image(path)
    index = labels.grid.to_index(points)
    inside, regions = is_inside(index, labels.grid.shape), np.full(len(points), "NA", object)
    regions[inside] = list(map(spell, interpolator(labels, 0, "label")(index[inside])))
    return regions.tolist()


def place_points(
    folder: Path, source: Path, output: Path, frame: Frame | None, reference: Path | None, spacing: ArrayLike | None
) -> None:
    """A table gains the columns r, a and s, and region if the result has labels. An array becomes those three."""
    (transform, known), file = read_section(folder), read_point_file(source)
    grid = grid_at(known, reference, spacing if reference else spacing or 1) or known
    file = with_frame(file, frame, grid)
    points = file.in_world(grid)
    if points.shape[1] == 3:
        points = into_plane(points, plane_of(grid))[:, :2]
    if isinstance(grid, PictureGrid):
        warn_if_outside(points, grid, source)
    places = transform.map_points(points)
    if has_suffix(output, ".npy"):
        with atomic_file(output) as temporary:
            return write_npy(places, temporary)
    if not has_suffix(output, ".csv", ".tsv", ".txt"):
        raise InputError(f"{output}: places in a volume are written as .csv, .tsv, .txt or .npy")
    added = {
        axis: ["NA" if np.isnan(x) else spell(x) for x in column] for axis, column in zip("ras", places.T, strict=True)
    }
    if (regions := _regions(folder, points)) is not None:
        added["region"] = regions
    table = file.table
    rows = [list(row) for row in table.rows] if table else [list(map(spell, point)) for point in file.stored]
    width = max(map(len, rows))
    header = list(table.header) if table else list("xyz"[:width])
    header += [f"column_{n + 1}" for n in range(len(header), width)]
    header = [f"{name}_section" if name.lower() in added else name for name in header]
    lines = ([*row, *[""] * (len(header) - len(row)), *more] for row, *more in zip(rows, *added.values(), strict=True))
    return write_table(output, [*header, *added], lines, delimiter="\t" if has_suffix(output, ".tsv") else ",")
