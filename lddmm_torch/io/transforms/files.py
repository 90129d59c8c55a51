"""Reading and writing one file of a transform, whichever tool's it is."""

from __future__ import annotations

from pathlib import Path

from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.files import is_image_file, read_header
from lddmm_torch.io.output import RECORD, expanded
from lddmm_torch.io.refusals import PathLike, existing_file, has_suffix, naming
from lddmm_torch.io.text.decoding import read_text
from lddmm_torch.io.transforms.affines import is_matlab, parse_affine, read_matlab, write_affine
from lddmm_torch.io.transforms.elastix import ELASTIX, Elastix
from lddmm_torch.io.transforms.fields import read_displacement, write_displacement
from lddmm_torch.io.transforms.itk import read_itk_transform
from lddmm_torch.io.transforms.lta import LTA, Lta
from lddmm_torch.io.transforms.results import holds_section, read_result_transform, read_section
from lddmm_torch.transforms.base import AffineTransform, DisplacementTransform, Transform
from lddmm_torch.transforms.slices import affine_in_space, is_axial, plane_of

_HDF5 = ".h5", ".hdf5"


def _text(path: Path) -> str | None:
    with path.open("rb") as file:
        return None if has_suffix(path, *_HDF5) or is_matlab(file.read(128)) else read_text(path)


def _with_grids(path: Path, text: str) -> Elastix | Lta | None:
    return Elastix(path, text) if ELASTIX.search(text) else Lta(text) if LTA.search(text) else None


def read_transform(path: PathLike) -> Transform:
    """A field, a matrix or a spline of ITK, ANTs, greedy, elastix, NiftyReg, SPM or FreeSurfer.

    The folder of a registration, of a match or of a placed section gives its whole transform, from fixed to moving.
    """
    if ((folder := expanded(path)) / RECORD).is_file():
        return read_section(folder)[0] if holds_section(folder) else read_result_transform(folder)
    path = existing_file(path)
    with naming(path, "a transform"):
        if is_image_file(path):
            return DisplacementTransform(read_displacement(path))
        if (text := _text(path)) is None:
            return (None if has_suffix(path, *_HDF5) else read_matlab(path)) or read_itk_transform(path)
        if file := _with_grids(path, text):
            return file.transform()
        return parse_affine(path, text) or read_itk_transform(path)


def stated_grids(path: Path) -> tuple[Grid | None, Grid | None]:
    """Those of the fixed and the moving image, as far as the file of a transform tells."""
    with naming(path, "a transform"):
        if is_image_file(path):
            return read_header(path).grid, None
        file = _with_grids(path, _text(existing_file(path)) or "")
        return file.grids if file else (None, None)


def write_affine_on(affine: AffineTransform, path: PathLike, grid: Grid) -> None:
    """Write an ITK affine for images on this grid. To ITK a slice that is not axial is a thin volume."""
    in_space = grid.ndim == 2 and not is_axial(grid)
    write_affine(AffineTransform(affine_in_space(affine.matrix, plane_of(grid))) if in_space else affine, path)


def write_transform(transform: Transform, path: PathLike, grid: Grid) -> None:
    """Write a transform as an ITK displacement field on the fixed image's grid, which `lddmm apply` and ANTs read."""
    write_displacement(transform.displacement(grid), path)
