"""The subjects of an atlas as statistics take them: a table, and their log-Jacobians in its order with a mask."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import Orientation
from lddmm_torch.images.prepare.view import outline
from lddmm_torch.io.images.files import read_image
from lddmm_torch.io.images.header import Header
from lddmm_torch.io.images.nifti import write_nifti
from lddmm_torch.io.images.nifti_headers import nifti_header
from lddmm_torch.io.output import read_record
from lddmm_torch.io.replacing import RECORD
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.io.transforms.results import REGISTRATION, SUBJECTS, VERSION
from lddmm_torch.studies.atlas.space import normalised
from lddmm_torch.studies.entry import Entry, Row
from lddmm_torch.studies.folders import await_file
from lddmm_torch.transforms.slices import as_volume

LOG_JACOBIANS, MASK = "log_jacobians.nii.gz", "mask.nii.gz"
MEASURES = LOG_JACOBIANS, MASK, SUBJECTS


def write_measures(folder: Path, template: Image, entries: Sequence[Entry], rows: Sequence[Row]) -> dict[str, Any]:
    """Of the subjects that did not fail. Returns their one kernel, for result.json."""
    rows, places = [row for row in rows if not row.error], {entry.folder: entry.path for entry in entries}
    subjects = [await_file(places[row.folder] / RECORD).parent for row in rows]
    lines, record = [], {}
    for row, subject in zip(rows, subjects, strict=True):
        record = read_record(subject, REGISTRATION, VERSION)
        size = np.linalg.slogdet(record["affine"])[1]
        lines.append([row.name, record.get("distance"), size, row.verdict, row.folder, row.inputs["image"]])
    write_table(folder / SUBJECTS, ["name", "distance", "affine_log_jacobian", "verdict", "folder", "file"], lines)
    grid, files = template.grid, [subject / "jacobian.nii.gz" for subject in subjects]
    if files and all(file.is_file() for file in files):
        # Even a slice gets three axes of space, since that is what nilearn takes.
        header = nifti_header(Header(grid, len(files), np.dtype("f4"), "series"), as_volume(grid))
        write_nifti(header, (np.log(read_image(file).array) for file in files), folder / LOG_JACOBIANS)
        order, scaled = Orientation.standard(grid), normalised(template, 1)[0].channels_first
        mask = order.restore(outline(order.apply(scaled))[None])
        write_nifti(nifti_header(Header(grid, 1, np.dtype("u1")), as_volume(grid)), mask, folder / MASK)
    return {name: record.get(name) for name in ("kernel", "metric")}
