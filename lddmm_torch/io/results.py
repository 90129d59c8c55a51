"""The transforms in a folder that `lddmm register` wrote."""

from __future__ import annotations

from pathlib import Path

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.fields import read_displacement
from lddmm_torch.io.images import read_header
from lddmm_torch.io.output import RECORD, read_record
from lddmm_torch.io.refusals import PathLike, naming
from lddmm_torch.transforms.base import AffineTransform, DisplacementTransform

REGISTRATION, VERSION = "registration", 1


def warp_file(folder: PathLike, *, inverse: bool = False) -> Path:
    return Path(folder).expanduser() / ("inverse_warp.nii.gz" if inverse else "warp.nii.gz")


def read_result_affine(folder: PathLike) -> AffineTransform:
    """The affine start, from fixed to moving."""
    record = read_record(folder, REGISTRATION, VERSION)
    with naming(Path(folder) / RECORD, "the record of a registration"):
        return AffineTransform(record["affine"])


def read_result_grid(folder: PathLike, *, moving: bool = False) -> Grid | None:
    """The grid of the fixed or the moving image, if the field on it was kept."""
    path = warp_file(folder, inverse=moving)
    return read_header(path).grid if path.is_file() else None


def read_result_transform(folder: PathLike, *, inverse: bool = False) -> DisplacementTransform:
    """The whole transform from fixed to moving, or its `inverse`. Past its grid it goes on as the affine start does."""
    affine, path = read_result_affine(folder), warp_file(folder, inverse=inverse)
    if not path.is_file():
        output = path.name.split(".")[0]
        raise InputError(f"{folder}: has no {path.name}, which this needs; register again with {output} in --outputs")
    field = read_displacement(path)
    if field.grid.ndim != affine.ndim:
        raise InputError(f"{path}: is {field.grid.ndim}D, but the {RECORD} beside it is {affine.ndim}D")
    return DisplacementTransform(field, beyond=affine.inverse() if inverse else affine)
