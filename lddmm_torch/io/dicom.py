"""A series of DICOM slices. Only geometry and voxels are taken, so nothing of the patient goes further."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.io.header import Header, VoxelReader, flip_lps_matrix
from lddmm_torch.io.itk_images import open_itk
from lddmm_torch.io.refusals import has_suffix, naming
from lddmm_torch.transforms.slices import grid_from_header

DICOM = (".dcm", ".ima")
_CONVERT = "convert it to NIfTI, for example with dcm2niix"
_GEOMETRY = "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"
_PRIVATE = "PatientName", "PatientID", "PatientBirthDate"
_SLACK = 0.05  # of the distance between slices; positions are stored with few digits


def _files(path: Path) -> list[Path]:
    return sorted(path.iterdir()) if path.is_dir() else [path]


def _slices(path: Path) -> list[Any]:
    """The headers of the one series of images. Other files, such as a DICOMDIR or notes, are passed over."""
    import pydicom
    from pydicom.misc import is_dicom

    series: dict[str, dict[str, Any]] = {}
    for file in _files(path):
        if file.is_file() and is_dicom(file):
            with naming(file.name, "DICOM"):
                found = pydicom.dcmread(file, stop_before_pixels=True)
                if "Rows" in found:  # by instance, so that a copy of a file counts once
                    series.setdefault(found.get("SeriesInstanceUID"), {})[found.get("SOPInstanceUID", file)] = found
                elif "Image Storage" in found.file_meta.MediaStorageSOPClassUID.name:
                    raise InputError("truncated: the file ends before its image")
        elif has_suffix(file, *DICOM) and not file.name.startswith("."):
            raise InputError(f"{file.name} is truncated, or lacks the header of a DICOM file")
    if not series:
        raise InputError("is a directory with no DICOM images directly in it" if path.is_dir() else "not a DICOM image")
    if len(series) > 1:
        sizes = ", ".join(str(len(members)) for members in series.values())
        raise InputError(f"holds {len(series)} DICOM series, of {sizes} files; put each in a folder of its own")
    return list(series.popitem()[1].values())


def _in_plane(one: Any) -> np.ndarray:
    """The LPS steps (3, 2) to the next column and to the next row."""
    if int(one.get("NumberOfFrames") or 1) > 1 or "MOSAIC" in (one.get("ImageType") or ()):
        raise InputError(f"DICOM with several slices in one file cannot be read; {_CONVERT}")
    if one.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"DICOM in colour cannot be read; {_CONVERT}")
    if absent := [key for key in _GEOMETRY if not one.get(key)]:
        raise InputError(f"the DICOM files do not say where they lie: {absent[0]} is missing")
    return np.array(one.ImageOrientationPatient, float).reshape(2, 3).T * np.array(one.PixelSpacing, float)[::-1]


def _stack(slices: list[Any]) -> tuple[list[Any], np.ndarray]:
    """The slices in the order of their positions, and the LPS affine. That of a tilted gantry is sheared."""
    steps = _in_plane(slices[0])
    for one in slices:
        same_size = (one.Rows, one.Columns) == (slices[0].Rows, slices[0].Columns)
        if not same_size or not np.allclose(_in_plane(one), steps, rtol=0, atol=1e-3 * np.abs(steps).max()):
            raise InputError("the DICOM slices differ in size or orientation, as those of a localiser do")
    normal = np.cross(*steps.T) / np.linalg.norm(np.cross(*steps.T))
    slices = sorted(slices, key=lambda one: normal @ np.array(one.ImagePositionPatient, float))
    origins = np.array([one.ImagePositionPatient for one in slices], float)
    across = normal * float(slices[0].get("SliceThickness") or 1)
    if len(slices) > 1:
        gaps, across = np.diff(origins @ normal), (origins[-1] - origins[0]) / (len(slices) - 1)
        if gaps.min() < 1e-4:
            raise InputError(f"several DICOM slices lie at one position, as in a series of times or echoes; {_CONVERT}")
        misses = np.linalg.norm(origins - origins[0] - np.outer(np.arange(len(slices)), across), axis=1)
        if misses.max() > _SLACK * gaps.mean():
            apart = f"they lie from {gaps.min():.3g} to {gaps.max():.3g} mm apart"
            raise InputError(f"a DICOM slice is missing, or the slices are not evenly stacked: {apart}")
    return slices, homogeneous(np.column_stack([steps, across]), origins[0])


def _rescale(one: Any) -> tuple[float, float]:
    return float(one.get("RescaleSlope") or 1), float(one.get("RescaleIntercept") or 0)


def _values(one: Any) -> np.ndarray:
    """One slice (columns, rows), in the scanner's units."""
    from pydicom.pixels import pixel_array

    try:
        pixels = pixel_array(one.filename)
    except (RuntimeError, NotImplementedError):  # most kinds of JPEG, for which ITK has decoders
        if one.PhotometricInterpretation == "MONOCHROME1":  # whose values ITK would invert
            raise InputError(f"{one.file_meta.TransferSyntaxUID.name} cannot be decoded; {_CONVERT}") from None
        return open_itk(Path(one.filename))[1](None)[..., 0]
    slope, intercept = _rescale(one)
    return pixels.T * slope + intercept


@contextmanager
def _discreet(path: Path) -> Iterator[None]:
    """Keep the patient out of errors, which a study records. Some scanners name each file after the patient."""
    import pydicom
    from pydicom.config import disable_value_validation

    with disable_value_validation():  # its warnings quote the values
        try:
            yield
        except InputError as error:
            words = set()
            for file in _files(path):
                with suppress(Exception):
                    found = pydicom.dcmread(file, specific_tags=list(_PRIVATE))
                    words |= set(re.findall(r"[^\W_]{2,}", " ".join(str(found.get(key, "")) for key in _PRIVATE)))
            masked = re.sub(
                r"[^\W_]+", lambda word: "*" if word[0].lower() in map(str.lower, words) else word[0], str(error)
            )
            raise InputError(masked) from None


def open_dicom(path: Path) -> tuple[Header, VoxelReader]:
    """A folder of slices, or one slice."""
    with _discreet(path):
        slices, affine = _stack(_slices(path))
    first = slices[0]
    shape = first.Columns, first.Rows, len(slices)
    dtype = np.dtype(f"{'i' if first.get('PixelRepresentation') else 'u'}{max(first.BitsAllocated // 8, 1)}")
    if any(_rescale(one) != (1, 0) for one in slices):
        dtype = np.promote_types(dtype, np.float32)

    def read(channel: int | None) -> np.ndarray:
        array = np.empty(shape, dtype, order="F")
        for number, one in enumerate(slices):
            with _discreet(path), naming(Path(one.filename).name, "DICOM"):
                array[..., number] = _values(one)
        return array

    grid = grid_from_header(shape, flip_lps_matrix(3) @ affine)
    return Header(grid, 1, dtype, white_is_zero=first.get("PhotometricInterpretation") == "MONOCHROME1"), read
