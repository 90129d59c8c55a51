"""FreeSurfer's linear transform arrays. Their matrix takes the source, which is the moving image, to the fixed one."""

from __future__ import annotations

import re

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.io.transforms.affines import parse_matrix
from lddmm_torch.transforms.base import AffineTransform
from lddmm_torch.transforms.slices import as_volume, grid_from_header

LTA = re.compile(r"(?m)^\s*nxforms\s*=")
_VOXELS, _RAS = 0, 1


def _fields(text: str) -> dict[str, list[str]]:
    return {key: value.split() for key, value in re.findall(r"(?m)^\s*(\w+)\s*=([^#\n]*)", text)}


def _grid(text: str) -> Grid | None:
    """FreeSurfer states the position of the voxel at half the size."""
    if (stated := _fields(text)).get("valid") != ["1"]:
        return None
    keys = "volume", "voxelsize", "cras", "xras", "yras", "zras"
    shape, spacing, centre, *axes = (np.array(stated[key], float) for key in keys)
    steps = np.transpose(axes) * spacing
    return grid_from_header(tuple(shape.astype(int).tolist()), homogeneous(steps, centre - steps @ shape / 2))


class Lta:
    def __init__(self, text: str) -> None:
        self._head, source, destination = [*re.split(r"(?:src|dst) volume info", text), "", ""][:3]
        self.grids = _grid(destination), _grid(source)

    def transform(self) -> AffineTransform:
        stated = _fields(self._head)
        if stated["nxforms"] != ["1"]:
            raise InputError(f"holds {stated['nxforms'][0]} transforms; join them with mri_concatenate_lta")
        if (kind := int(stated["type"][0])) not in (_VOXELS, _RAS):
            raise InputError(f"an LTA of type {kind} cannot be applied; make one from RAS to RAS with lta_convert")
        rows = re.split(r"(?m)^\s*1\s+4\s+4\s*$", self._head)[1].strip().split("\n")[:4]
        matrix = parse_matrix("\n".join([*rows[:3], "0 0 0 1"])).matrix  # its own last row is only nearly that
        if kind == _VOXELS:
            fixed, moving = self.grids
            if fixed is None or moving is None:
                raise InputError("maps voxels to voxels, but does not describe both of its images")
            matrix = as_volume(fixed).affine @ matrix @ np.linalg.inv(as_volume(moving).affine)
        return AffineTransform(matrix).inverse()
