"""The slices in a DICOM file: one, the frames of a multi-frame file, or the tiles of a Siemens mosaic."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError

_GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("PixelValueTransformationSequence", "FrameContentSequence", "MREchoSequence"),
)
_SPACINGS = "PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing"
_ORDER = (
    *("EchoNumbers", "EffectiveEchoTime", "TemporalPositionIdentifier", "TemporalPositionIndex"),
    *("TriggerTime", "AcquisitionNumber", "InstanceNumber"),
)
_CENTIMETRES = 3  # among the units of a region of ultrasound


@dataclass(frozen=True, eq=False)
class Slice:
    """Where a slice is stored, and where it lies.

    Attributes:
        place: how errors begin that concern its file.
        tags: those of its frame, and then those of its file.
        corner, shape: its first (column, row) within the frame, and its columns and rows.
        spacing, axes, position: between columns and rows; their LPS directions (3, 2); and its first pixel. Each is
            None if the file does not say.
    """

    file: Path
    place: str
    tags: tuple[Any, ...]
    frame: int
    shape: tuple[int, int]
    corner: tuple[int, int] = (0, 0)
    spacing: np.ndarray | None = None
    axes: np.ndarray | None = None
    position: np.ndarray | None = None

    def get(self, *keys: str) -> Any:
        """The first of those values that is stated."""
        values = (part.get(key) for key in keys for part in self.tags)
        return next((value for value in values if value is not None and value != "" and value != []), None)

    def numbers(self, *keys: str) -> np.ndarray | None:
        return None if (value := self.get(*keys)) is None else np.array(value, float).reshape(-1)

    def number(self, *keys: str, default: float = 0.0) -> float:
        return default if (values := self.numbers(*keys)) is None else float(values[0]) or default

    @property
    def normal(self) -> np.ndarray:
        assert self.axes is not None
        return np.cross(*self.axes.T) / np.linalg.norm(np.cross(*self.axes.T))

    @property
    def order(self) -> tuple[float, ...]:
        """Among the slices at one position."""
        return *map(self.number, _ORDER), self.frame

    @property
    def is_colour(self) -> bool:
        return self.number("SamplesPerPixel") > 1 or self.get("PhotometricInterpretation") == "PALETTE COLOR"


def _items(holder: Any, *sequences: str) -> list[Any]:
    return [holder.get(name)[0] for name in sequences if holder.get(name)]


def _spacing(one: Slice) -> np.ndarray | None:
    if (stated := one.numbers(*_SPACINGS)) is not None and (stated > 0).all():
        return np.broadcast_to(stated, 2)[::-1]  # the distance between rows comes first
    for region in one.get("SequenceOfUltrasoundRegions") or ():
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES:
            return 10 * np.abs([region.PhysicalDeltaX, region.PhysicalDeltaY])
    return None


def _located(one: Slice) -> Slice:
    cosines, position = one.numbers("ImageOrientationPatient"), one.numbers("ImagePositionPatient")
    if cosines is None or not np.cross(cosines[:3], cosines[3:]).any():
        return replace(one, spacing=_spacing(one))
    axes = cosines.reshape(2, 3).T
    return replace(one, spacing=_spacing(one), axes=axes / np.linalg.norm(axes, axis=0), position=position)


def _tiles(mosaic: Slice) -> list[Slice]:
    """The stated position is that of the whole mosaic, laid with its centre on the centre of the first slice."""
    with warnings.catch_warnings(action="ignore"):  # of being experimental
        from nibabel.nicom import csareader

    header = csareader.get_csa_header(mosaic.tags[-1])
    count = header and csareader.get_n_mosaic(header)
    if not count or mosaic.position is None or mosaic.axes is None or mosaic.spacing is None:
        raise InputError("a mosaic without Siemens' own header, which tells its slices; an anonymiser may have cut it")
    across, normal = math.ceil(math.sqrt(count)), csareader.get_slice_normal(header)
    step = mosaic.normal * mosaic.number("SpacingBetweenSlices", "SliceThickness", default=1)
    step *= 1 if normal is None else np.sign(normal @ step)
    columns, rows = (size // across for size in mosaic.shape)
    first = mosaic.position + mosaic.axes * mosaic.spacing @ (np.subtract(mosaic.shape, (columns, rows)) / 2)
    corners = [(n % across * columns, n // across * rows) for n in range(count)]
    return [replace(mosaic, shape=(columns, rows), corner=c, position=first + n * step) for n, c in enumerate(corners)]


def slices_in(found: Any, file: Path, place: str) -> list[Slice]:
    if found.get("Modality") == "SEG":
        raise InputError("a DICOM segmentation holds one image for each segment; convert it to a label map")
    count, own = int(found.get("NumberOfFrames") or 1), found.get("PerFrameFunctionalGroupsSequence")
    if own and len(own) < count:
        raise InputError("truncated or damaged: it describes fewer frames than it has")
    shared = [item for group in _items(found, "SharedFunctionalGroupsSequence") for item in _items(group, *_GROUPS)]
    shared += [*_items(found, "DetectorInformationSequence"), found]
    whole = _located(Slice(file, place, tuple(shared), 0, (found.Columns, found.Rows)))
    if "MOSAIC" in (found.get("ImageType") or ()):
        return _tiles(whole)
    if own:
        return [_located(replace(whole, tags=(*_items(own[n], *_GROUPS), *shared), frame=n)) for n in range(count)]
    offsets = whole.numbers("GridFrameOffsetVector")  # a dose has these, and nuclear medicine a signed step
    if offsets is None:
        offsets = np.arange(count) * whole.number("SpacingBetweenSlices") * ("FrameTime" not in found)
    if whole.position is None:
        return [replace(whole, frame=n) for n in range(count)]
    positions = whole.position + np.outer(offsets - offsets[0], whole.normal)
    return [replace(whole, frame=n, position=positions[n]) for n in range(count)]
