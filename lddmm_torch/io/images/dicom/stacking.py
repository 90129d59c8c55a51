"""Where the slices of a series lie in a volume."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.io.images.dicom.slices import Slice
from lddmm_torch.io.images.header import flip_lps_matrix
from lddmm_torch.io.images.picture_grids import picture_grid
from lddmm_torch.transforms.slices import grid_from_header

_SLACK = 0.05  # of the distance between slices
_ROUNDING = 0.1  # mm: some scanners give positions to one decimal
_SAME_PLACE = 1e-3  # mm

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Stack:
    """The slices of each volume in their order. If they are uneven, `levels` places the grid's planes among them."""

    volumes: list[list[Slice]]
    grid: Grid
    levels: np.ndarray | None = None


def _lacks_a_slice(gaps: np.ndarray, slices: list[Slice]) -> bool:
    """Whether a gap is a multiple of those beside it, and no thicker slice accounts for it."""
    for number, gap in enumerate(gaps):
        beside = max(gaps[n] for n in (number - 1, number + 1) if 0 <= n < len(gaps))
        thickness = max(one.number("SliceThickness") for one in slices[number : number + 2])
        if gap > 1.5 * max(beside, thickness) and abs(gap / beside - round(gap / beside)) < 0.2:
            return True
    return False


def _placed(slices: list[Slice], warn: Warn) -> Stack:
    """The grid of a tilted gantry is sheared."""
    first = slices[0]
    assert first.axes is not None and first.spacing is not None
    heights = np.array([first.normal @ np.asarray(one.position) for one in slices])
    order = np.argsort(heights, kind="stable")
    piles = np.split(order, 1 + np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE))
    if len(counts := {len(pile) for pile in piles}) > 1:
        held = f"from {min(counts)} to {max(counts)}"
        raise InputError(f"several DICOM slices lie at one position, {held} of them; is a slice missing or repeated?")
    in_time = (sorted((slices[n] for n in pile), key=lambda one: one.order) for pile in piles)
    volumes = [list(volume) for volume in zip(*in_time, strict=True)]
    origins = np.array([one.position for one in volumes[0]])
    gaps, span, levels = np.diff(heights := (origins - origins[0]) @ first.normal), origins[-1] - origins[0], None
    count, across = len(piles), first.normal * abs(first.number("SliceThickness", default=1))
    if count > 1:
        slack = max(_SLACK * gaps.mean(), min(_ROUNDING + 1e-6, gaps.mean() / 4))
        line = origins[0] + np.outer(heights / heights[-1], span)
        if (
            np.abs([[one.position for one in volume] for volume in volumes] - line).max()
            > slack + first.spacing.min() / 2
        ):
            raise InputError("the DICOM slices are shifted against one another within their planes")
        if np.abs(heights - np.linspace(0, heights[-1], count)).max() > slack:
            apart = f"from {gaps.min():.3g} to {gaps.max():.3g} mm apart"
            if _lacks_a_slice(gaps, volumes[0]):
                raise InputError(f"a DICOM slice is missing: they lie {apart}")
            count = 1 + round(heights[-1] / max(gaps.min(), np.median(gaps) / 4))
            levels = np.interp(np.linspace(0, heights[-1], count), heights, np.arange(len(heights)))
            warn(f"its slices lie {apart}, and are resampled linearly to every {heights[-1] / (count - 1):.3g} mm")
        across = span / (count - 1)
    affine = homogeneous(np.column_stack([first.axes * first.spacing, across]), origins[0])
    return Stack(volumes, grid_from_header((*first.shape, count), flip_lps_matrix(3) @ affine), levels)


def _unplaced(slices: list[Slice], warn: Warn) -> Stack:
    """Pictures, such as radiographs, lie as those of other formats do."""
    first, slices = slices[0], sorted(slices, key=lambda one: (one.number("InstanceNumber"), one.frame))
    spacing = first.spacing
    if spacing is None:
        aspect = first.numbers("PixelAspectRatio")
        spacing = np.ones(2) if aspect is None or not aspect.all() else aspect[::-1] / aspect.min()
        warn("states no pixel size, so it is measured in pixels")
    step = abs(first.number("SpacingBetweenSlices", "SliceThickness"))
    if len(slices) == 1 or not step:
        return Stack([[one] for one in slices], picture_grid(first.shape, spacing))
    warn(f"its slices state no position, so they are stacked by their numbers, {step:g} mm apart")
    return Stack([slices], picture_grid((*first.shape, len(slices)), [*spacing, step]))


def stacked(slices: list[Slice], warn: Warn) -> Stack:
    """Of slices that are alike in size and orientation. Several at each position make a series."""
    known = sum(one.position is not None for one in slices)
    if 0 < known < len(slices):
        raise InputError(f"{len(slices) - known} of its {len(slices)} slices do not say where they lie")
    if known and slices[0].spacing is None:
        raise InputError("the DICOM files do not say how large their pixels are: PixelSpacing is missing")
    stack = (_placed if known else _unplaced)(slices, warn)
    if len(stack.volumes) > 1 and len({one.file for one in slices}) > 1:
        warn(f"{len(stack.volumes)} slices lie at each position, so it is read as a series of times or echoes")
    return stack
