"""Registering a series into a folder, format version 1. docs/series.md describes it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral, Number
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from lddmm_torch import __version__
from lddmm_torch.errors import InputError, RegistrationWarning
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.prepare.inputs import load_subject, require_room
from lddmm_torch.images.registration import Registration
from lddmm_torch.images.results.verdict import GRADES, Verdict
from lddmm_torch.io.images.files import ImageFile, is_image_file, open_image, write_image
from lddmm_torch.io.images.gradients import Gradients
from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.io.images.series import SeriesWriter, open_series, seekable
from lddmm_torch.io.output import require_replaceable, result_directory, write_record
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.io.replacing import REPORT
from lddmm_torch.io.text.config import write_config
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.io.transforms.files import write_affine_on, write_transform
from lddmm_torch.io.transforms.results import grid_record
from lddmm_torch.io.transforms.series import KIND, REFERENCE, VERSION, frame_file
from lddmm_torch.studies.entry import correlation_ratio, noted_warnings
from lddmm_torch.studies.series.mean import mean_frame
from lddmm_torch.studies.series.motion import MotionMeter, confounds
from lddmm_torch.studies.series.tracking import Tracked, Tracker
from lddmm_torch.transforms.base import AffineTransform

WARPED, TABLE, PLOT, CONFOUNDS, BVECS = "warped.nii.gz", "motion.csv", "motion.png", "confounds.tsv", "warped.bvec"

Row = dict[str, Any]


def register_series(
    series: Any,
    directory: PathLike,
    registration: Registration | None = None,
    *,
    reference: Any = 0,
    mask: Any = None,
    interpolation: Literal["linear", "cubic"] = "linear",
    bvecs: PathLike | None = None,
    report: bool = False,
    overwrite: bool = False,
    progress: Callable[[str, float], None] | None = None,
) -> list[Row]:
    """Register every frame of a series to one of them, their mean or another image, as `lddmm series` does.

    Each frame starts from the transform of its neighbour. Only a few frames are in memory at a time, so the results
    are files. A frame that fails does not stop the others: it keeps its neighbour's transform, and its row says so.

    Args:
        series: a 4D file, a nibabel image, or an `Image` whose channels are the frames.
        directory: the folder to write.
        registration: how a frame is registered. `Registration(transform="rigid")` corrects motion.
        reference: the number of the frame that stays, counted from 0; "mean"; or an image, on whose grid the frames
            are then written.
        mask: only its voxels above zero count. It lies on the reference.
        interpolation: of the written frames.
        bvecs: a file of FSL's b-vectors, which are rotated with their frames.
        report: whether to write report.html too.
        overwrite: whether an earlier result in the folder may be replaced.
        progress: called with the name of the current stage, and the share of it that is done.

    Returns:
        The rows of motion.csv in the order of the frames, each as a dictionary.
    """
    registration, tell = registration or Registration(), progress or (lambda *_: None)
    file, inputs = open_series(series), [series, mask, reference, bvecs]
    outside = _outside_image(file, reference)
    _check(file, outside or file, registration, interpolation)
    gradients = None if bvecs is None else Gradients.read(bvecs, file.header)
    require_replaceable(directory, overwrite=overwrite, inputs=inputs, names=[WARPED, REFERENCE, BVECS])
    with result_directory(directory, overwrite=overwrite, inputs=inputs) as folder:
        with TemporaryDirectory(dir=folder) as scratch:  # beside the result, since the system's may lie in memory
            if isinstance(series, str | os.PathLike):
                file = seekable(file, Path(file.name), Path(scratch))
            given = load_subject("reference", outside or file.read(0), mask=mask)
            tracker = Tracker(file, registration, given.mask)
            if outside:
                target, frames, reference = given.image, tracker.follow(0, given.image), outside.name
            elif reference == "mean":
                first, target = mean_frame(tracker, lambda share: tell("mean", share))
                frames = tracker.follow(first, target)
            else:
                target, frames = tracker.frame(reference), tracker.follow(reference)
            warped = SeriesWriter(replace(file.header, grid=target.grid), Path(scratch))
            rows = _write_frames(tracker, target, frames, folder, warped, interpolation, tell)
        if gradients:
            _write_gradients(gradients, rows, target, folder)
        _write_summary(tracker, target, reference, rows, folder, report)
    if reasons := _verdict(rows).reasons:
        warnings.warn(f"{file.name}: {' '.join(reasons)}", RegistrationWarning, stacklevel=2)
    return rows


def _frames(rows: list[Row], grade: str) -> list[int]:
    return [row["frame"] for row in rows if row["verdict"] == grade]


def _verdict(rows: list[Row]) -> Verdict:
    """That of the worst frame."""
    reasons = [
        f"The verdict is {grade} for {len(found)} of {len(rows)} frames, first for frame {found[0]}; {TABLE} says why."
        for grade in GRADES[:0:-1]
        if (found := _frames(rows, grade))
    ]
    return Verdict(max((row["verdict"] for row in rows), key=GRADES.index), reasons)


def _outside_image(series: ImageFile, reference: Any) -> ImageFile | None:
    """None if the reference is a frame or their mean."""
    last = series.header.channels - 1
    if isinstance(reference, str) and reference == "mean":
        return None
    if isinstance(reference, Integral) and 0 <= int(reference) <= last:
        return None
    if isinstance(reference, Number | None) or (isinstance(reference, str) and not is_image_file(reference)):
        choices = f"an image, mean or a frame from 0 to {last}"
        raise InputError(f"{series.name}: the reference is {choices}, not {reference!r}")
    file = open_image(reference, "reference")
    if file.header.channels > 1 or file.header.grid.ndim != series.header.grid.ndim:
        raise InputError(f"{file.name}: a reference is one {series.header.grid.ndim}D image, as the frames are")
    return file


def _check(file: ImageFile, target: ImageFile, registration: Registration, interpolation: str) -> None:
    settings = registration.settings
    if interpolation not in ("linear", "cubic"):
        raise InputError(f"interpolation is linear or cubic, not {interpolation!r}")
    if settings.chosen_method != "beg" or settings.tensors or settings.error_map:
        raise InputError("a series is registered without strings, noise, tensors or an error map")
    if registration.components.init is not None or not isinstance(settings.init, str):
        raise InputError("each frame of a series starts from its neighbour, so init cannot be a transform")
    fixed, frame = (replace(each, header=replace(each.header, channels=1), levels=()) for each in (target, file))
    require_room(fixed, frame, settings)


def _write_gradients(gradients: Gradients, rows: list[Row], target: Image, folder: Path) -> None:
    turns = [[row[f"turn_{axis}"] for axis in "xyz"] for row in rows]
    gradients.turned(Rotation.from_rotvec(turns, degrees=True).as_matrix()).write(folder / BVECS, target.grid)


def _write_frames(
    tracker: Tracker,
    target: Image,
    frames: Iterator[Tracked],
    folder: Path,
    warped: SeriesWriter,
    interpolation: Literal["linear", "cubic"],
    progress: Callable[[str, float], None],
) -> list[Row]:
    """Write the warped series and the transforms, and return the rows of the table."""
    header, meter, rows = tracker.series.header, MotionMeter(target, tracker.mask), {}
    at_rest, fill = AffineTransform(np.eye(target.grid.ndim + 1)), float(tracker.registration.settings.fill)
    for found in frames:
        number, transform = found.number, found.transform
        name = frame_file(number, header.channels, tracker.is_linear)
        if tracker.is_linear and isinstance(transform, AffineTransform):
            write_affine_on(transform, folder / name, target.grid)
        else:
            write_transform(transform, folder / name, target.grid)
        with noted_warnings() as notes:
            moved = transform.resample(found.image, target.grid, interpolation, fill=fill)
            before = (
                found.image if found.image.grid.matches(target.grid) else at_rest.resample(found.image, target.grid)
            )
        warped.add(number, moved)
        rows[number] = {
            "frame": number,
            "time": number * header.time_step,
            "verdict": found.verdict.grade,
            "step": None,
            **meter.measure(number, transform),
            "match_before": correlation_ratio(target, before, tracker.mask),
            "match": correlation_ratio(target, moved, tracker.mask),
            "transform": name,
            "reasons": " ".join(found.verdict.reasons),
            "warnings": "; ".join([*found.warnings, *notes]),
        }
        progress(f"{len(rows)} of {header.channels} frames", len(rows) / header.channels)
    warped.write(folder / WARPED)
    ordered = [rows[number] | {"step": meter.step(number)} for number in sorted(rows)]
    columns = confounds(ordered)
    write_table(folder / CONFOUNDS, list(columns), (np.round(list(columns.values()), 8).T + 0).tolist(), delimiter="\t")
    framewise = columns["framewise_displacement"].tolist()
    return [row | {"framewise_displacement": value} for row, value in zip(ordered, framewise, strict=True)]


def _write_summary(
    tracker: Tracker, target: Image, reference: int | str, rows: list[Row], folder: Path, report: bool
) -> None:
    from lddmm_torch.report.series import motion_figure, write_series_report

    file = tracker.series
    write_image(target, folder / REFERENCE)
    write_config(tracker.registration.settings, folder / "config.yaml")
    lines = ([round(cell, 6) + 0 if isinstance(cell, float) else cell for cell in row.values()] for row in rows)
    write_table(folder / TABLE, list(rows[0]), lines)
    unit = length_unit(replace(target, name=file.name))
    motion_figure(rows, unit).savefig(folder / PLOT, dpi=130)
    record: dict[str, Any] = {
        "package_version": __version__,
        "inputs": {"series": file.name} | ({"mask": tracker.mask.name} if tracker.mask else {}),
        "reference": reference,
        "frames": len(rows),
        "time_step": file.header.time_step,
        **_verdict(rows).record(),
        **{str(grade): _frames(rows, grade) for grade in GRADES[1:]},
    }
    if not file.header.grid.matches(target.grid):
        record["frame_grid"] = grid_record(file.header.grid)
    if report:
        write_series_report(record, rows, unit, folder / PLOT, folder / REPORT)
    write_record(folder, KIND, VERSION, record)
