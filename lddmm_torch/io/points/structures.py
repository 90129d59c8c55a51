"""DICOM's RT structure sets: named regions, each drawn as contours of LPS points."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.io.images.dicom.datasets import DICOM, discreetly, is_dicom, read_dataset
from lddmm_torch.io.images.dicom.slices import Slice
from lddmm_torch.io.images.header import flip_lps
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import has_suffix, suggestion

CLOSED = "CLOSED_PLANAR"
_OF_THE_STUDY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate", "StudyTime"),
    *("StudyID", "AccessionNumber", "ReferringPhysicianName"),
)
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"


@dataclass(frozen=True, eq=False)
class Contour:
    """RAS points (N, 3), DICOM's word for how they are joined, and the slice that they are drawn on, if any."""

    points: np.ndarray
    kind: str
    image: Slice | None = None

    @property
    def is_closed(self) -> bool:
        return self.kind.startswith("CLOSED") and len(self.points) > 2


@dataclass(frozen=True)
class Structure:
    number: int
    name: str
    contours: Sequence[Contour]


def is_structure_set(path: Path) -> bool:
    if not path.is_file() or (path.suffix[1:2].isalpha() and not has_suffix(path, *DICOM)) or not is_dicom(path):
        return False
    with discreetly(f"{path}: "):
        return read_dataset(path).get("Modality") == "RTSTRUCT"


def _contour(item: Any) -> Contour:
    points = np.array(item.ContourData, float).reshape(-1, 3)
    if len(points) != item.get("NumberOfContourPoints", len(points)) or not np.isfinite(points).all():
        raise InputError("truncated or damaged: a contour lacks some of its points")
    return Contour(points * flip_lps(3), item.ContourGeometricType)


def read_structures(path: Path) -> list[Structure]:
    with discreetly(f"{path}: "):
        found = read_dataset(path)
        drawn = {int(item.ReferencedROINumber): item.get("ContourSequence") or () for item in found.ROIContourSequence}
        structures = [
            Structure(number, str(roi.get("ROIName") or number), list(map(_contour, drawn.get(number, ()))))
            for roi in found.StructureSetROISequence
            for number in [int(roi.ROINumber)]
        ]
        if len({roi.get("ReferencedFrameOfReferenceUID") for roi in found.StructureSetROISequence}) > 1:
            raise InputError("its structures lie in several frames of reference")
    return structures


def named_structures(structures: Sequence[Structure], names: Sequence[str], path: Path) -> list[Structure]:
    """Those with these names or numbers, or all if there are none."""
    chosen = set()
    for name in names:
        if not (called := {s.number for s in structures if name.casefold() in (s.name.casefold(), str(s.number))}):
            raise InputError(f"{path}: has no structure {name!r}; {suggestion(name, (s.name for s in structures))}")
        chosen |= called
    return [structure for structure in structures if structure.number in chosen or not names]


def _item(**tags: Any) -> Any:
    from pydicom import Dataset

    item: Any = Dataset()
    item.update(tags)
    return item


def _reference(image: Slice) -> Any:
    item = _item(ReferencedSOPClassUID=image.get("SOPClassUID"), ReferencedSOPInstanceUID=image.get("SOPInstanceUID"))
    if image.number("NumberOfFrames") > 1:
        item.ReferencedFrameNumber = image.frame + 1
    return item


def _stored(contour: Contour) -> Any:
    numbers = [f"{value:.4f}" for value in (contour.points * flip_lps(3)).ravel()]
    item = _item(ContourGeometricType=contour.kind, NumberOfContourPoints=len(contour.points), ContourData=numbers)
    if contour.image:
        item.ContourImageSequence = [_reference(contour.image)]
    return item


def _attach(found: Any, images: Sequence[Slice]) -> None:
    """To the series of those slices. With none, to a new frame of reference, since it has left that of its own."""
    from pydicom.uid import generate_uid

    world = (images and images[0].get("FrameOfReferenceUID")) or generate_uid()
    found.ReferencedFrameOfReferenceSequence, found.FrameOfReferenceUID = [_item(FrameOfReferenceUID=world)], world
    for roi in found.StructureSetROISequence:
        roi.ReferencedFrameOfReferenceUID = world
        roi.pop("ROIVolume", None)
    if images:
        found.decode()
        found.update(
            {key: deepcopy(images[0].get(key)) for key in _OF_THE_STUDY} | {"SpecificCharacterSet": "ISO_IR 192"}
        )
        found.PatientName = str(images[0].get("PatientName") or "")
        series = _item(
            SeriesInstanceUID=images[0].get("SeriesInstanceUID"), ContourImageSequence=list(map(_reference, images))
        )
        study = _item(ReferencedSOPClassUID=_STUDY_CLASS, ReferencedSOPInstanceUID=found.StudyInstanceUID)
        study.RTReferencedSeriesSequence = [series]
        found.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence = [study]


def write_structures(structures: Sequence[Structure], like: Path, images: Sequence[Slice], path: Path) -> None:
    """A new, unapproved instance of the file `like`, which has only these structures, on those images."""
    from pydicom.uid import ImplicitVRLittleEndian, generate_uid

    with discreetly(f"{like}: "):
        found, kept = read_dataset(like), {structure.number: structure for structure in structures}
        for key in "StructureSetROISequence", "ROIContourSequence", "RTROIObservationsSequence":
            items = found.get(key) or ()
            found.update({key: [one for one in items if one.get("ROINumber", one.get("ReferencedROINumber")) in kept]})
        for item in found.ROIContourSequence:
            item.ContourSequence = list(map(_stored, kept[int(item.ReferencedROINumber)].contours))
        _attach(found, images)
        for key in "ReviewDate", "ReviewTime", "ReviewerName":
            found.pop(key, None)
        found.SOPInstanceUID, found.SeriesInstanceUID, found.ApprovalStatus = (
            generate_uid(),
            generate_uid(),
            "UNAPPROVED",
        )
        found.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian  # in the other, a long contour does not fit
    with atomic_file(path) as temporary:
        found.save_as(temporary, enforce_file_format=True)
