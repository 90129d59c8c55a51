"""A folder of DICOM files, or one file, as an image."""

from __future__ import annotations

import hashlib
import warnings
from collections import defaultdict
from functools import reduce
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.images.dicom.datasets import DICOM, discreetly, is_dicom, kind_of, read_dataset
from lddmm_torch.io.images.dicom.slices import Slice, slices_in
from lddmm_torch.io.images.dicom.stacking import Stack, Warn, stacked
from lddmm_torch.io.images.dicom.values import value_type, values_of
from lddmm_torch.io.images.header import Header, VoxelReader
from lddmm_torch.io.refusals import has_suffix

_TURN = 2e-3  # between the cosines of parallel slices


def _all_slices(path: Path, warn: Warn) -> list[Slice]:
    """Files that hold no image, such as a DICOMDIR or notes, are passed over."""
    listed = sorted(file for file in path.iterdir() if not file.name.startswith(".")) if path.is_dir() else [path]
    slices, others = [], {}
    for number, file in enumerate(files := [file for file in listed if not file.is_dir()], 1):
        place = f"file {number} of {len(files)}, in the order of their names: " * path.is_dir()
        with discreetly(place):
            if not is_dicom(file):
                if has_suffix(file, *DICOM):
                    raise InputError("truncated, or not a DICOM file")
                others[file] = place
            elif "Rows" in (found := read_dataset(file)):
                slices += slices_in(found, file, place)
            elif "Image Storage" in (kind := kind_of(found)) or not (kind and len(found)):
                raise InputError("truncated: it ends before its image")
    if not slices:
        raise InputError("is a directory with no DICOM images directly in it" if path.is_dir() else "not a DICOM image")
    suffixes = {one.file.suffix for one in slices}
    if odd := [place for file, place in others.items() if file.suffix in suffixes or not file.suffix[1:2].isalpha()]:
        warn(f"{odd[0]}not DICOM, and left out, as {len(odd)} in all are; a slice may have been truncated")
    return slices


def _are_alike(one: Slice, other: Slice) -> bool:
    def close(a: np.ndarray | None, b: np.ndarray | None) -> bool:
        return a is b if a is None or b is None else bool(np.abs(a - b).max() <= _TURN * np.abs(a).max())

    same_kind = (one.shape, one.is_colour) == (other.shape, other.is_colour)
    return same_kind and close(one.axes, other.axes) and close(one.spacing, other.spacing)


def _main_series(slices: list[Slice], warn: Warn) -> list[Slice]:
    """Without the localisers and screenshots that a scanner stores beside it."""
    proper = [one for one in slices if not {"LOCALIZER", "SCREEN SAVE"} & set(one.get("ImageType") or ())] or slices
    series = defaultdict(set)
    for one in proper:
        series[one.get("SeriesInstanceUID")].add(one.file)
    if len(series) > 1:
        sizes = ", ".join(str(len(files)) for files in series.values())
        raise InputError(f"holds {len(series)} DICOM series, of {sizes} files; put each in a folder of its own")
    groups: list[list[Slice]] = []
    for one in proper:
        if (group := next((group for group in groups if _are_alike(group[0], one)), None)) is None:
            groups.append(group := [])
        group.append(one)
    if 2 * len(main := max(groups, key=len)) <= len(proper):
        raise InputError("the DICOM slices differ in size or orientation, as those of a localiser do")
    if len(main) < len(slices):
        warn(f"{len(slices) - len(main)} of its {len(slices)} images are left out, as localisers or unlike the rest")
    return main


def _without_copies(slices: list[Slice]) -> list[Slice]:
    """An identifier alone makes no copy, since anonymisers may give one to every slice."""
    twins = defaultdict(list)
    for one in slices:
        twins[one.get("SOPInstanceUID"), str(one.position), one.order].append(one)
    return [one for alike in twins.values() for one in (_distinct(alike) if len(alike) > 1 else alike)]


def _distinct(slices: list[Slice]) -> list[Slice]:
    return list({hashlib.sha256(values.tobytes()).digest(): slices[n] for n, values in values_of(slices)}.values())


def read_stack(path: Path) -> Stack:
    def warn(message: str) -> None:
        warnings.warn(f"{path}: {message}", InputWarning, stacklevel=1)

    slices = _all_slices(path, warn)
    with discreetly(""):
        return stacked(_without_copies(_main_series(slices, warn)), warn)


def _time_step(volumes: list[list[Slice]]) -> float:
    first, last = volumes[0][0], volumes[-1][0]
    between_triggers = (last.number("TriggerTime") - first.number("TriggerTime")) / (len(volumes) - 1)
    return (
        between_triggers if between_triggers > 0 else first.number("FrameTime", "RepetitionTime", default=1e3)
    ) / 1e3


def open_dicom(path: Path) -> tuple[Header, VoxelReader]:
    stack = read_stack(path)
    volumes, levels, first = stack.volumes, stack.levels, stack.volumes[0][0]
    with discreetly(""):
        dtype = reduce(np.promote_types, {value_type(one) for volume in volumes for one in volume})
        time_step = _time_step(volumes) if len(volumes) > 1 else 1.0
    if levels is not None and not first.is_colour:
        dtype = np.promote_types(dtype, np.float32)
    is_colour = first.is_colour and len(volumes) == 1
    if first.is_colour and not is_colour:
        warnings.warn(f"{path}: a series cannot be in colour, so it is read as grey", InputWarning, stacklevel=1)

    def read(channel: int | None) -> np.ndarray:
        chosen = volumes if channel is None or is_colour else [volumes[channel]]
        array = np.empty((*first.shape, len(chosen) * len(chosen[0]), 3 if is_colour else 1), dtype, order="F")
        for number, values in values_of([one for volume in chosen for one in volume]):
            array[:, :, number] = np.atleast_3d(values.mean(2) if first.is_colour and not is_colour else values)
        array = array.reshape(*first.shape, len(chosen[0]), -1, order="F")
        if levels is not None:
            below = np.minimum(levels.astype(int), array.shape[2] - 2)
            share = (levels - below)[:, None].astype(np.float32)
            array = (array[:, :, below] * (1 - share) + array[:, :, below + 1] * share).astype(dtype)
        return array[..., channel] if is_colour and channel is not None else array

    return Header(
        stack.grid,
        3 if is_colour else len(volumes),
        dtype,
        "colour" if is_colour else "series" if len(volumes) > 1 else "scalar",
        time_step=time_step,
        white_is_zero=first.get("PhotometricInterpretation") == "MONOCHROME1",
    ), read
