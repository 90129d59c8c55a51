"""From files of sections to the folder of a stack. docs/microscopy.md describes it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import __version__
from lddmm_torch.errors import InputError, RegistrationWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.orientation import lift_matrix
from lddmm_torch.images.prepare.inputs import load_subject
from lddmm_torch.images.registration import solving_on
from lddmm_torch.images.slides.warping import BlockWarper, gathered, level_for, on_cores, write_blocks
from lddmm_torch.images.stopwatch import Progress
from lddmm_torch.io.images.files import ImageFile, open_image, write_like
from lddmm_torch.io.images.header import Header
from lddmm_torch.io.images.levels import BLOCKS, blocks, in_type, reduced_grid
from lddmm_torch.io.images.picture_grids import has_no_size, picture_grid
from lddmm_torch.io.images.pyramids import Block, channel_groups
from lddmm_torch.io.images.slides import can_go_by_blocks
from lddmm_torch.io.output import result_directory, write_record
from lddmm_torch.io.replacing import REPORT
from lddmm_torch.io.transforms.affines import write_affine
from lddmm_torch.io.transforms.files import write_affine_on
from lddmm_torch.report.stack import write_stack_report
from lddmm_torch.studies.stack.aligning import Alignment
from lddmm_torch.studies.stack.guide import find_guide
from lddmm_torch.studies.stack.sections import Section, levels_of
from lddmm_torch.transforms.base import AffineTransform

STACK, FORMAT, VERSION = "stack.ome.tif", "lddmm-stack", 1
_SEARCHED = 256  # pixels along the reference's longer side
_HELD = 1 << 28  # bytes of a stack that is written at once
_CUT_OFF = 0.03  # of a section's tissue


def _opened(paths: Sequence[Path], reference: int, spacing: float | None) -> list[ImageFile]:
    if len(paths) < 2:
        raise InputError("a stack needs at least two sections")
    if not 0 <= reference < len(paths):
        raise InputError(f"there is no section {reference}; they are numbered from 0 to {len(paths) - 1}")
    files = [open_image(path).spaced(spacing) for path in paths]
    first, most = files[reference], max(file.header.channels for file in files)
    for file in files:
        if file.header.grid.ndim != 2 or file.header.is_series:
            raise InputError(f"{file.name}: a section is one 2D image")
        if file.header.channels not in (1, most):
            raise InputError(f"{file.name}: has {file.header.channels} channels, where another section has more")
        if has_no_size(file.header.grid) != has_no_size(first.header.grid):
            raise InputError(
                f"only one of {file.name} and {first.name} states a pixel size; give the other's with --spacing"
            )
    return files


def _blocks(files: Sequence[ImageFile], alignment: Alignment, grid: Grid, header: Header) -> Iterator[Block]:
    """A grey section serves for every channel. What lies beyond a section takes its background."""
    for number, file in enumerate(files):
        transform, background = AffineTransform(alignment.poses[number]), alignment.sections[number].background
        level, fill = level_for(levels_of(file), transform, grid), float(in_type(np.array(background), header.dtype))
        warper = BlockWarper(file.name, level, transform, grid, header.dtype, fill=fill)
        for group in channel_groups(header):
            parts = ((box, group if file.header.channels > 1 else slice(1)) for box in blocks(grid.shape, BLOCKS[2]))
            for box, _, values in on_cores(warper, parts):
                values = np.broadcast_to(values, (*values.shape[:2], group.stop - group.start))
                yield Block((*box, slice(number, number + 1)), group, values[:, :, None])


def _write_volume(
    files: Sequence[ImageFile], alignment: Alignment, grid: Grid, stack: Grid, path: Path, progress: Progress
) -> None:
    like = max([files[alignment.reference], *files], key=lambda file: file.header.channels).header
    header = replace(like, grid=stack, dtype=np.result_type(*(file.header.dtype for file in files)))
    parts = _blocks(files, alignment, grid, header)
    if header.nbytes > _HELD and can_go_by_blocks(3 * header.nbytes):
        write_blocks(parts, (*BLOCKS[2], 1), header, path, False, progress)
    else:
        write_like(gathered(parts, header, str(path)), path, header)


def _rows(files: Sequence[ImageFile], alignment: Alignment) -> list[dict[str, Any]]:
    poses, flags = alignment.poses, alignment.flags
    turns = [math.degrees(math.atan2(poses[n][1, 0], poses[n][0, 0])) for n in range(len(files))]
    return [
        {
            "section": n,
            "file": file.name,
            "flagged": n in flags,
            "reason": flags.get(n),
            "turn": turns[n],
            "matrix": poses[n],
        }
        for n, file in enumerate(files)
    ]


def build_stack(
    paths: Sequence[Path],
    directory: Path,
    *,
    reference: int | None = None,
    volume: Path | None = None,
    plane: str | None = None,
    spacing: float | None = None,
    thickness: float | None = None,
    margin: int = 0,
    device: str = "auto",
    overwrite: bool = False,
    progress: Progress = lambda *_: None,
) -> dict[str, Any]:
    """Write the folder, and return its record."""
    reference = len(paths) // 2 if reference is None else reference
    files = _opened(paths, reference, spacing)
    if (plane and not volume) or (volume and open_image(volume).header.grid.ndim != 3):
        raise InputError(f"{volume}: --volume takes a 3D image" if volume else "--plane applies only with --volume")
    own = files[reference].header.grid
    grid, has_size = own.resliced([n + 2 * margin for n in own.shape], -margin), not has_no_size(own)
    with (
        result_directory(directory, overwrite=overwrite, inputs=[*paths, volume]) as folder,
        solving_on(device) as chosen,
    ):
        sections = [Section.read(file, (own.spacing * own.shape).max() / _SEARCHED) for file in files]
        alignment, guide = Alignment(sections, reference, chosen, partial(progress, "sections")), None
        if volume:
            progress("plane", 0)
            sound = {number: alignment.poses[number] for number in alignment.sound}
            subject = load_subject("moving", volume)
            guide = find_guide(subject, sections, sound, reference, plane=plane, thickness=thickness, has_size=has_size)
            alignment.follow(guide)
        thickness = thickness or (guide.thickness if guide else float(own.spacing.min()))
        stack = picture_grid((*grid.shape, len(files)), [*grid.spacing, thickness] if has_size else 1)
        _write_volume(files, alignment, grid, stack, folder / STACK, progress)
        for number, pose in alignment.poses.items():
            write_affine_on(AffineTransform(pose), folder / "transforms" / f"{number}.mat", own)
        if guide:
            matrix = guide.matrix @ lift_matrix(grid.affine) @ np.linalg.inv(stack.affine)
            write_affine(AffineTransform(matrix), folder / "volume.mat")
        step = sections[reference].image.grid.spacing / own.spacing
        small = reduced_grid(grid, np.maximum(grid.shape // step, 1).tolist(), step)
        pictures = [section.placed(alignment.poses[number], small) for number, section in enumerate(sections)]
        notes = list(guide.doubts) if guide else []
        if cut_off := [n for n in alignment.sound if sections[n].lost_share(pictures[n], small) > _CUT_OFF]:
            notes.append(
                f"Tissue of {len(cut_off)} section(s) lies beyond the reference's picture. Make room with --margin."
            )
        record = {
            "package_version": __version__,
            "reference": reference,
            "volume": volume,
            "thickness": thickness,
            "flagged": sorted(alignment.flags),
            "warnings": notes,
            "sections": _rows(files, alignment),
        }
        write_record(folder, FORMAT, VERSION, record)
        write_stack_report(record, np.array(pictures), folder / REPORT)
    for note in [*(f"section {n}, {files[n].name}: {flag}" for n, flag in sorted(alignment.flags.items())), *notes]:
        warnings.warn(note, RegistrationWarning, stacklevel=1)
    return record
