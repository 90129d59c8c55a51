"""The transforms in a folder that `lddmm series` wrote: one for each frame, from the reference to that frame."""

from __future__ import annotations

from pathlib import Path

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.files import read_header
from lddmm_torch.io.output import RECORD, read_record
from lddmm_torch.io.refusals import naming
from lddmm_torch.io.replacing import parse_record

KIND, VERSION = "series", 1
REFERENCE = "reference.nii.gz"


def frame_file(number: int, count: int, is_linear: bool) -> str:
    return f"transforms/{number:0{max(4, len(str(count - 1)))}}{'.mat' if is_linear else '.nii.gz'}"


def holds_series(path: Path) -> bool:
    return (path / RECORD).is_file() and parse_record(path / RECORD).get("format") == KIND


def frame_files(folder: Path) -> list[Path]:
    with naming(folder / RECORD, "the record of a series"):
        count = int(read_record(folder, KIND, VERSION)["frames"])
    is_linear = (folder / frame_file(0, count, True)).is_file()
    files = [folder / frame_file(number, count, is_linear) for number in range(count)]
    if lost := next((file for file in files if not file.is_file()), None):
        raise InputError(f"{lost}: is missing from the result of the series")
    return files


def series_grids(folder: Path) -> tuple[Grid, Grid]:
    """Of the reference and of the frames. Those differ only if the reference was an image of its own."""
    reference = read_header(folder / REFERENCE).grid
    with naming(folder / RECORD, "the record of a series"):
        stated = read_record(folder, KIND, VERSION).get("frame_grid")
        return reference, Grid(stated["shape"], stated["affine"], reference.plane) if stated else reference
