"""The values of DICOM slices, in their stated units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.io.images.dicom.datasets import discreetly, read_dataset
from lddmm_torch.io.images.dicom.slices import Slice

# The kinds of JPEG for which pydicom brings no decoder, by the end of their UID.
_CODECS = {"51": "jpeg", "57": "jpeg", "70": "jpeg", "80": "jpegls", "81": "jpegls"}
_CODECS |= dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k")


def _rescale(one: Slice) -> tuple[float, float]:
    return one.number("RescaleSlope", "DoseGridScaling", default=1), one.number("RescaleIntercept")


def value_type(one: Slice) -> np.dtype:
    bits = int(one.number("BitsAllocated", default=16))
    if one.get("PhotometricInterpretation") == "PALETTE COLOR":
        return np.dtype(np.uint8)
    if one.get("ModalityLUTSequence"):
        return np.dtype(np.uint16)
    is_float = one.get("BitsStored") is None and bits >= 32
    stored = np.dtype(f"{'f' if is_float else 'i' if one.number('PixelRepresentation') else 'u'}{max(bits // 8, 1)}")
    return stored if _rescale(one) == (1, 0) else np.promote_types(stored, np.float32)


def _decoded(found: Any, frame: int) -> np.ndarray:
    """As stored: (rows, columns), or with RGB last."""
    import imagecodecs
    from pydicom import encaps, pixels

    syntax = found.file_meta.TransferSyntaxUID
    try:
        return pixels.pixel_array(found, index=frame)
    except (RuntimeError, NotImplementedError):
        if not (codec := _CODECS.get(syntax.removeprefix("1.2.840.10008.1.2.4."))):
            raise InputError(f"{syntax.name} cannot be decoded; convert it to NIfTI") from None
    packed = encaps.get_frame(found.PixelData, frame, number_of_frames=int(found.get("NumberOfFrames") or 1))
    array = getattr(imagecodecs, f"{codec}_decode")(packed)
    if codec == "jpegls" and found.PhotometricInterpretation == "YBR_FULL":
        return pixels.convert_color_space(array, "YBR_FULL", "RGB")
    spare = 32 - found.BitsStored  # JPEG knows nothing of signs
    return array.astype(np.int32) << spare >> spare if found.get("PixelRepresentation") else array


def _in_units(stored: np.ndarray, one: Slice, found: Any) -> np.ndarray:
    from pydicom import pixels

    if found.get("PhotometricInterpretation") == "PALETTE COLOR":
        colours = pixels.apply_color_lut(stored, found)[..., :3]
        return colours >> 8 if colours.max() > 255 else colours
    if found.get("ModalityLUTSequence"):
        return pixels.apply_modality_lut(stored.astype(np.int64), found)
    slope, intercept = _rescale(one)
    return stored if (slope, intercept) == (1, 0) else stored * np.float64(slope) + intercept


def values_of(slices: Sequence[Slice]) -> Iterator[tuple[int, np.ndarray]]:
    """The number of each slice in the list, and its values (columns, rows[, 3]). Each file is read once."""
    numbers = sorted(range(len(slices)), key=lambda number: slices[number].file)
    for _, group in groupby(numbers, lambda number: slices[number].file):
        found, frames = None, dict[int, np.ndarray]()
        for number in group:
            one = slices[number]
            with discreetly(one.place):
                found = found or read_dataset(one.file, pixels=True)
                if one.frame not in frames:  # the tiles of a mosaic share theirs
                    frames = {one.frame: _decoded(found, one.frame)}
                (left, top), (columns, rows) = one.corner, one.shape
                values = _in_units(frames[one.frame][top : top + rows, left : left + columns], one, found)
            yield number, values.swapaxes(0, 1)
