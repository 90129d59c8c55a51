"""Diffusion tensor images in the layouts of ANTs, FSL and MRtrix."""

from __future__ import annotations

from typing import Literal

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.files import NIFTI, ImageFile, open_image, write_image
from lddmm_torch.io.refusals import PathLike, has_suffix
from lddmm_torch.transforms.tensors import change_axes

TensorOrder = Literal["ants", "fsl", "mrtrix"]

_ORDERS: dict[TensorOrder, str] = {
    "ants": "xx xy yy xz yz zz",
    "fsl": "xx xy xz yy yz zz",
    "mrtrix": "xx yy zz xy xz yz",
}


def _channels(order: TensorOrder) -> np.ndarray:
    """Where a layout keeps each of xx, xy, yy, xz, yz, zz."""
    if order not in _ORDERS:
        raise InputError(f"the order of a tensor must be one of {', '.join(_ORDERS)}, not {order!r}")
    return np.array([_ORDERS[order].split().index(name) for name in _ORDERS["ants"].split()])


def direction_axes(grid: Grid, order: TensorOrder) -> np.ndarray:
    """The RAS directions, as columns, of the axes in which a layout holds its tensors."""
    if order == "mrtrix":
        return np.eye(3)
    left, _, right = np.linalg.svd(grid.affine[:3, :3] / grid.spacing)
    axes = left @ right
    return axes * [-1, 1, 1] if order == "fsl" and np.linalg.det(axes) > 0 else axes


def _read(file: ImageFile, order: TensorOrder | None) -> tuple[Image, TensorOrder]:
    header, path = file.header, file.name
    if header.channels != 6 or header.grid.ndim != 3:
        raise InputError(f"{path}: a tensor image is a volume with 6 values in each voxel, not {header.channels}")
    image = file.read()
    if order is not None or (not header.is_series and has_suffix(path, *NIFTI)):
        return image, order or "ants"
    # Diffusivities along the axes are positive, while the other three take either sign.
    negative = np.count_nonzero(image.array < 0, axis=(0, 1, 2))
    candidates: list[TensorOrder] = ["fsl", "mrtrix"] if header.is_series else ["ants"]
    for candidate in candidates:
        channels = _channels(candidate)
        if 2 * negative[channels[[0, 2, 5]]].max() < negative[channels[[1, 3, 4]]].min():
            return image, candidate
    raise InputError(
        f"{path}: cannot tell the order of the six values; give it as fsl, mrtrix or ants (--tensor-order)"
    )


def read_tensors_and_order(path: PathLike | ImageFile, order: TensorOrder | None = None) -> tuple[Image, TensorOrder]:
    image, order = _read(open_image(path), order)
    return Image(
        change_axes(image.array[..., _channels(order)], direction_axes(image.grid, order)), image.grid, image.name
    ), order


def read_tensors(path: PathLike | ImageFile, order: TensorOrder | None = None) -> Image:
    """Six channels xx, xy, yy, xz, yz, zz in world (RAS) axes.

    By default a 5D file is that of ANTs. A 4D file is FSL's or MRtrix's, whichever puts the channels that are seldom
    negative on the diagonal.
    """
    return read_tensors_and_order(path, order)[0]


def write_tensors(tensors: Image, path: PathLike, order: TensorOrder = "ants") -> None:
    """Write tensors, given as `read_tensors` gives them, in a tool's own order and axes."""
    if not has_suffix(path, *NIFTI):
        raise InputError(f"{path}: tensors are written as .nii.gz or .nii")
    array = change_axes(tensors.array, direction_axes(tensors.grid, order).T)[..., np.argsort(_channels(order))]
    write_image(Image(array, tensors.grid, tensors.name), path, kind="tensor" if order == "ants" else "series")
