"""A registration in the files that ANTs and FSL expect."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.fields import write_affine, write_displacement
from lddmm_torch.io.fsl import write_fsl_field
from lddmm_torch.io.output import atomic_file, refuse_existing
from lddmm_torch.io.results import read_result_affine, read_result_transform, warp_file
from lddmm_torch.transforms.base import AffineTransform, Chain
from lddmm_torch.transforms.slices import affine_in_space, is_axial, plane_of

Writers = dict[str, Callable[[Path], None]]


def _ants_files(folder: Path) -> Writers:
    """ANTs splits T into affine∘warp, and keeps both the warp and its inverse on the fixed grid."""
    affine, forward = read_result_affine(folder), read_result_transform(folder)
    grid = forward.field.grid
    in_space = grid.ndim == 2 and not is_axial(grid)
    written = AffineTransform(affine_in_space(affine.matrix, plane_of(grid))) if in_space else affine

    def write_inverse(path: Path) -> None:
        write_displacement(Chain([affine, read_result_transform(folder, inverse=True)]).displacement(grid), path)

    writers: Writers = {
        "0GenericAffine.mat": lambda path: write_affine(written, path),
        "1Warp.nii.gz": lambda path: write_displacement(Chain([forward, affine.inverse()]).displacement(grid), path),
    }
    if warp_file(folder, inverse=True).is_file():
        return writers | {"1InverseWarp.nii.gz": write_inverse}
    warnings.warn(f"{folder}: has no inverse_warp.nii.gz, so no inverse is exported", InputWarning, stacklevel=1)
    return writers


def _fsl_files(folder: Path) -> Writers:
    forward, backward = read_result_transform(folder), read_result_transform(folder, inverse=True)
    fixed, moving = forward.field.grid, backward.field.grid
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
        refuse_existing(output / name, overwrite=overwrite)
    with ExitStack() as pending:
        for name, write in writers.items():
            write(pending.enter_context(atomic_file(output / name)))
    return [output / name for name in writers]
