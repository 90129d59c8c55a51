"""The transforms in a folder that a registration, a match or the placing of a section wrote."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.files import PICTURES, read_header, read_image
from lddmm_torch.io.images.header import flip_lps
from lddmm_torch.io.images.picture_grids import PictureGrid, ReducedGrid
from lddmm_torch.io.output import RECORD, expanded, read_record
from lddmm_torch.io.refusals import PathLike, has_suffix, naming
from lddmm_torch.io.replacing import parse_record
from lddmm_torch.io.transforms.fields import read_displacement
from lddmm_torch.transforms.base import AffineTransform, DisplacementTransform
from lddmm_torch.transforms.kernel_flow import KernelFlow
from lddmm_torch.transforms.section import SectionTransform

REGISTRATION, VERSION = "registration", 2
MATCH, MATCH_VERSION = "lddmm-match", 2
MEAN, MEAN_VERSION = "lddmm-mean", 1
SECTION, SECTION_VERSION, POSITIONS = "lddmm-section", 1, "positions.nii.gz"
ATLAS, STUDY_VERSION = "atlas", 1
SUMMARY, SUBJECTS = "summary.csv", "subjects.csv"
FIGURE, _FLOW = "figure.png", "flow.npz"


def write_match_flow(folder: Path, centres: np.ndarray, momenta: np.ndarray) -> None:
    np.savez(folder / _FLOW, centres=centres, momenta=momenta)


def _read_match_flow(folder: PathLike, record: dict[str, Any]) -> KernelFlow:
    """From the source to the target, in RAS. Shapes that stated no frame count as LPS, as all such points do."""
    if record["format_version"] == 1:
        raise InputError(f"{folder}: was written before matches kept their flow; match the shapes again")
    if record.get("frame") == "index":
        raise InputError(f"{folder}: its shapes were voxel indices, so its flow has no place in the world")
    with naming(path := expanded(folder) / _FLOW, "the flow of a match"), np.load(path) as file:
        arrays, width = np.array([file["centres"], file["momenta"]], float), float(record["kernel_width"])
        if arrays.ndim != 4 or arrays.shape[3] not in (2, 3) or not (np.isfinite(arrays).all() and width > 0):
            raise ValueError("its numbers are not those of a flow")
    centres, momenta = arrays * (1 if record.get("frame") == "ras" else flip_lps(arrays.shape[3]))
    return KernelFlow(centres, momenta, width)


def read_result(folder: PathLike) -> dict[str, Any]:
    """The record of a registration or of a match."""
    return read_record(folder, REGISTRATION, VERSION, {MATCH: MATCH_VERSION})


def warp_file(folder: PathLike, *, inverse: bool = False) -> Path:
    """The file that holds the transform, if it was kept."""
    name = "inverse_warp.nii.gz" if inverse else "warp.nii.gz"
    return expanded(folder) / (_FLOW if read_result(folder)["format"] == MATCH else name)


def transform_files(path: Path) -> list[Path]:
    """The files from which the transform of a result is read."""
    return [path / RECORD, warp_file(path), warp_file(path, inverse=True)]


def read_result_affine(folder: PathLike) -> AffineTransform:
    """The affine start, from fixed to moving. That of a match is the identity."""
    record = read_result(folder)
    if record["format"] == MATCH:
        return AffineTransform(np.eye(_read_match_flow(folder, record).ndim + 1))
    with naming(Path(folder) / RECORD, "the record of a registration"):
        return AffineTransform(record["affine"])


def grid_record(grid: Grid) -> dict[str, Any]:
    return {"shape": grid.shape, "affine": grid.affine}


def full_grids_record(grids: dict[str, Grid]) -> dict[str, Any]:
    """The entry of result.json for those of the images that were slides."""
    full = {role: grid.full for role, grid in grids.items() if isinstance(grid, ReducedGrid)}
    return {"full_grids": {role: grid_record(grid) for role, grid in full.items()}} if full else {}


def recorded_full_grid(folder: PathLike, record: dict[str, Any], role: str) -> PictureGrid | None:
    with naming(Path(folder) / RECORD, "the record of a registration"):
        stated = record.get("full_grids", {}).get(role)
        return stated and PictureGrid(stated["shape"], stated["affine"])


def read_result_grid(folder: PathLike, *, moving: bool = False) -> Grid | None:
    """The grid of the fixed or the moving image, if it is a slide or the field on it was kept. A match has neither."""
    if (full := recorded_full_grid(folder, read_result(folder), "moving" if moving else "fixed")) is not None:
        return full
    path = warp_file(folder, inverse=moving)
    return read_header(path).grid if path.is_file() and path.name != _FLOW else None


def read_result_transform(folder: PathLike, *, inverse: bool = False) -> DisplacementTransform | KernelFlow:
    """The whole transform from fixed to moving, or its `inverse`. Past its grid it goes on as the affine start does.

    In a match, the source is what moves and the target is fixed.
    """
    if (record := read_result(folder))["format"] == MATCH:
        return replace(_read_match_flow(folder, record), backwards=not inverse)
    affine, path = read_result_affine(folder), warp_file(folder, inverse=inverse)
    if not path.is_file():
        output = path.name.split(".")[0]
        raise InputError(f"{folder}: has no {path.name}, which this needs; register again with {output} in --outputs")
    field = read_displacement(path)
    if field.grid.ndim != affine.ndim:
        raise InputError(f"{path}: is {field.grid.ndim}D, but the {RECORD} beside it is {affine.ndim}D")
    return DisplacementTransform(field, beyond=affine.inverse() if inverse else affine)


def holds_section(path: Path) -> bool:
    return (path / RECORD).is_file() and parse_record(path / RECORD).get("format") == SECTION


def read_section(folder: Path) -> tuple[SectionTransform, Grid]:
    """The transform, and the section's grid at its full resolution."""
    record = read_record(folder, SECTION, SECTION_VERSION)
    positions = read_image(folder / POSITIONS)
    grid: Grid = recorded_full_grid(folder, record, "fixed") or positions.grid
    if not has_suffix(record["inputs"]["fixed"], *PICTURES):
        grid = positions.grid if grid.matches(positions.grid) else Grid(grid.shape, grid.affine, positions.grid.plane)
    return SectionTransform(positions), grid
