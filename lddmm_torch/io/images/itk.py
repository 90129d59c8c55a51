"""MetaImage and NRRD, through SimpleITK where it is installed."""

from __future__ import annotations

import errno
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.header import Header, VoxelReader, flip_lps_matrix
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.text.units import millimetres
from lddmm_torch.transforms.slices import as_volume, grid_from_header, has_two_stored_axes, is_axial

_NRRD_SPACES = {"ras": (-1, -1, 1), "las": (1, -1, 1)}
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")


def simple_itk() -> Any:
    try:
        import SimpleITK
    except ImportError:
        raise InputError("this format needs SimpleITK: pip install 'lddmm_torch[itk]'") from None
    return SimpleITK


@contextmanager
def itk_name(path: Path) -> Iterator[str]:
    """A name for the file that is UTF-8, by way of a link if need be. Any other makes SimpleITK end the process."""
    if not _STRAY_BYTES.search(str(path)):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder) / _STRAY_BYTES.sub("_", path.name)
        by_folder = link.name == path.name  # which also reaches a data file beside the header
        link.symlink_to(path.absolute().parent if by_folder else path.absolute())
        yield str(link / path.name if by_folder else link)


def _nrrd_frame(path: Path) -> tuple[float, np.ndarray]:
    """What ITK ignores of an NRRD header: the millimetres in its unit, and the matrix from its vectors to LPS."""
    with path.open("rb") as file:
        text = re.split(r"\r?\n\r?\n", file.read(1 << 16).decode(errors="replace"))[0]
    stated = {key.lower(): value.strip() for key, value in re.findall(r"(?m)^([\w ]+): (.*)", text)}
    if "symmetric-matrix" in stated.get("kinds", ""):
        raise InputError("tensors cannot be read from NRRD; convert them to NIfTI, as ANTs, FSL or MRtrix store them")
    units = re.findall(r'"(.*?)"', stated.get("space units") or stated.get("units", ""))
    if len(sizes := set(map(millimetres, units)) - {None}) > 1:
        raise InputError("the axes have different units of length")
    space = stated.get("space", "").lower()
    signs = _NRRD_SPACES.get(
        "".join(word[0] for word in space.split("-")[:3]) if "-" in space else space[:3], (1, 1, 1)
    )
    frame = re.findall(r"[^\s(),]+", stated.get("measurement frame", ""))
    axes = np.array(frame, float).reshape(3, 3).T if len(frame) == 9 else np.eye(3)
    unit = next(iter(sizes), None) or 1.0
    return unit, unit * np.diag(signs) @ axes


def _require_voxels(path: Path, nbytes: int) -> None:
    """Of a MetaImage. ITK would print its own complaint to the terminal, beside ours."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if not (last := re.search(rb"ElementDataFile *= *(.*?)\s*?\n", start + b"\n")) or re.search(rb"^LIST|%", last[1]):
        return
    is_local, stated = last[1].upper() == b"LOCAL", start[: last.start()]
    held = path.stat().st_size - last.end() if is_local else (path.parent / os.fsdecode(last[1])).stat().st_size
    if re.search(rb"CompressedData *= *[Tt]|BinaryData *= *[Ff]", stated):
        nbytes = int(size[1]) if (size := re.search(rb"CompressedDataSize *= *(\d+)", stated)) else 1
    if held < nbytes:
        raise InputError("truncated: the file ends before its last voxel")


def lps_grid(size: tuple[int, ...], steps: np.ndarray, origin: np.ndarray) -> Grid:
    """Of two or three axes, whose LPS steps are the columns."""
    affine, ndim = np.eye(4), len(size)
    affine[:ndim, :ndim], affine[:ndim, 3] = steps, origin
    return grid_from_header(size, flip_lps_matrix(3) @ affine)


def describe(source: Any, components: int, dtype: np.dtype, unit: float = 1.0) -> Header:
    """The header of a SimpleITK image, or of a reader that has read its file's information."""
    size, ndim = source.GetSize(), source.GetDimension()
    if ndim > 4 or (ndim == 4 and size[3] > 1 and components > 1):
        raise InputError(f"size {size} is not that of an image, or of a series of scalar images")
    steps = np.reshape(source.GetDirection(), (ndim, ndim)) * source.GetSpacing()
    header = Header(
        lps_grid(size[:3], unit * steps[:3, :3], unit * np.array(source.GetOrigin()[:3])), components, dtype
    )
    if ndim == 4 and size[3] > 1:
        return replace(header, channels=size[3], kind="series", time_step=source.GetSpacing()[3])
    return header if components == 1 else replace(header, kind="colour" if dtype == np.uint8 else "vector")


def voxels(image: Any) -> np.ndarray:
    array, ndim = simple_itk().GetArrayFromImage(image), image.GetDimension()
    return array.transpose(*range(ndim)[::-1], *range(ndim, array.ndim))


def open_itk(path: Path) -> tuple[Header, VoxelReader]:
    unit, to_lps = _nrrd_frame(path) if has_suffix(path, ".nrrd", ".nhdr") else (1.0, np.eye(3))
    sitk = simple_itk()
    reader = sitk.ImageFileReader()
    with itk_name(path) as name:
        reader.SetFileName(name)
        reader.ReadImageInformation()
    dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    if dtype.kind not in "iuf":
        raise InputError(f"voxels of type {dtype} are not real numbers")
    header = describe(reader, reader.GetNumberOfComponents(), dtype, unit)
    if has_suffix(path, ".mha", ".mhd"):
        _require_voxels(path, header.nbytes)
    if header.kind == "vector" and header.channels == 3 and dtype.kind == "f" and not np.allclose(to_lps, np.eye(3)):
        header = replace(header, to_lps=to_lps)

    def read(channel: int | None) -> np.ndarray:
        with itk_name(path) as name:
            reader.SetFileName(name)
            array = voxels(reader.Execute())
        return array if channel is None else array[..., channel]

    return header, read


def write_itk(image: Image, header: Header, path: Path) -> None:
    sitk = simple_itk()
    grid = image.grid if has_two_stored_axes(image.grid) and is_axial(image.grid) else as_volume(image.grid)
    if header.is_series:
        grid = as_volume(image.grid)
    affine, array = flip_lps_matrix(grid.ndim) @ grid.affine, image.array.reshape(*grid.shape, -1)
    if header.is_series:
        linear = np.diag([1, 1, 1, header.time_step or 1.0])
        linear[:3, :3] = affine[:3, :3]
        affine, array = homogeneous(linear, [*affine[:3, 3], 0]), array[..., None]
    array = np.moveaxis(array.T, 0, -1).astype(header.dtype, copy=False)
    vector = array.shape[-1] > 1
    result = sitk.GetImageFromArray(array if vector else array[..., 0], isVector=vector)
    spacing = np.linalg.norm(affine[:-1, :-1], axis=0)
    result.SetSpacing(spacing.tolist())
    result.SetDirection((affine[:-1, :-1] / spacing).ravel().tolist())
    result.SetOrigin(affine[:-1, -1].tolist())
    try:
        with itk_name(path) as name:
            sitk.WriteImage(result, name, useCompression=True)
            # ITK does not report every failed write, so the file has to prove itself.
            if sitk.Hash(sitk.ReadImage(name)) != sitk.Hash(result):
                raise RuntimeError("it does not read back the same")
    except RuntimeError as error:
        raise OSError(errno.EIO, "The file was not written whole; is the disk full?") from error
