"""A registration in the files that ANTs and FSL expect."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from math import prod
from pathlib import Path
from typing import Literal

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.files import NIFTI, read_header
from lddmm_torch.io.images.nifti_headers import PIXDIM_DOUBT
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import atomic_file, refuse_existing
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.transforms.fields import write_displacement
from lddmm_torch.io.transforms.files import write_affine_on
from lddmm_torch.io.transforms.fsl import write_fsl_field
from lddmm_torch.io.transforms.results import (
    MATCH,
    read_result,
    read_result_affine,
    read_result_transform,
    transform_files,
    warp_file,
)
from lddmm_torch.transforms.base import Chain
from lddmm_torch.transforms.kernel_flow import KernelFlow

Writers = dict[str, Callable[[Path], None]]


def _ants_files(folder: Path) -> Writers:
    """ANTs splits T into affine∘warp, and keeps both the warp and its inverse on the fixed grid."""
    affine, forward = read_result_affine(folder), read_result_transform(folder)
    grid = forward.grid if isinstance(forward, KernelFlow) else forward.field.grid
    require_memory(24 * prod(grid.shape), f"{folder}: a field of {'×'.join(map(str, grid.shape))} voxels")

    def write_inverse(path: Path) -> None:
        write_displacement(Chain([affine, read_result_transform(folder, inverse=True)]).displacement(grid), path)

    writers: Writers = {
        "0GenericAffine.mat": lambda path: write_affine_on(affine, path, grid),
        "1Warp.nii.gz": lambda path: write_displacement(Chain([forward, affine.inverse()]).displacement(grid), path),
    }
    if warp_file(folder, inverse=True).is_file():
        return writers | {"1InverseWarp.nii.gz": write_inverse}
    warnings.warn(f"{folder}: has no inverse_warp.nii.gz, so no inverse is exported", InputWarning, stacklevel=1)
    return writers


def _fsl_grid(folder: Path, role: str, grid: Grid) -> Grid:
    """The grid of a result's field with its image's own pixdim, which the field's header has put right."""
    record = read_result(folder)
    name = record.get("inputs", {}).get(role, "")
    with suppress(InputError):
        if has_suffix(name, *NIFTI, ".hdr", ".img") and (original := read_header(name).grid).matches(grid):
            return original
    if f"{name}: {PIXDIM_DOUBT}" in record.get("warnings", ()):
        raise InputError(f"{name}: FSL's fields depend on this image's pixdim, but it is no longer there as it was")
    return grid


def _fsl_files(folder: Path) -> Writers:
    if read_result(folder)["format"] == MATCH:
        raise InputError(f"{folder}: is a match of shapes, and FSL's fields need two images; use --format ants")
    forward, backward = read_result_transform(folder), read_result_transform(folder, inverse=True)
    fixed, moving = _fsl_grid(folder, "fixed", forward.field.grid), _fsl_grid(folder, "moving", backward.field.grid)
    if fixed.ndim != 3:
        raise InputError(f"{folder}: is 2D, and FSL's fields are for volumes")
    return {
        "fsl_warp.nii.gz": lambda path: write_fsl_field(forward, fixed, moving, path),
        "fsl_inverse_warp.nii.gz": lambda path: write_fsl_field(backward, moving, fixed, path),
    }


def export_result(folder: Path, output: Path, tool: Literal["ants", "fsl"], *, overwrite: bool) -> list[Path]:
    """Write a tool's files into the folder `output`, and return them. None appears until all are complete."""
    writers = _ants_files(folder) if tool == "ants" else _fsl_files(folder)
    for name in writers:
        refuse_existing(output / name, overwrite=overwrite, inputs=transform_files(folder))
    with ExitStack() as pending:
        for name, write in writers.items():
            write(pending.enter_context(atomic_file(output / name)))
    return [output / name for name in writers]
