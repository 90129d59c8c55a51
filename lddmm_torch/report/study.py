"""The pictures of a study's index page."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image as pillow

from lddmm_torch.geometry.image import Image
from lddmm_torch.io.compression import through_memory
from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.report.lines import outlines
from lddmm_torch.report.planes import Plane, choose_planes, probes, sample, sample_labels
from lddmm_torch.report.shading import Painter, Scale
from lddmm_torch.report.views import MOVING_COLOUR, Panel, View

_PREVIEW_PIXELS, _ATLAS_PIXELS = 180, 560


def planes_of(painter: Painter, pixels: int) -> tuple[Plane, ...]:
    subject = painter.subject(probes(painter.image.grid))
    return choose_planes(painter.image, subject, subject, pixels)


def write_preview(fixed: Image, warped: Image, path: Path) -> None:
    """One plane three times: fixed, warped, and the two together in orange and blue, which add up to grey."""
    painters = Painter(fixed), Painter(warped)
    points = max(planes_of(painters[0], _PREVIEW_PIXELS), key=lambda plane: min(plane.size)).points()
    first, second = (painter.paint(points) for painter in painters)
    orange, blue = first.mean(-1), second.mean(-1)
    both = np.stack([orange, (orange + blue) / 2, blue], -1).astype(np.uint8)
    with through_memory(path) as stream:
        pillow.fromarray(np.hstack([first, second, both])).save(stream, "JPEG", quality=85, subsampling=0)


def atlas_views(template: Image, variability: Image) -> list[View]:
    painter = Painter(template)
    planes = planes_of(painter, _ATLAS_PIXELS)
    panels = tuple(Panel(plane, painter.paint(plane.points())) for plane in planes)
    values = [sample(variability, plane.points())[..., 0] for plane in planes]
    top = float(f"{max(np.nanmax(value, initial=0) for value in values):.2g}") or 1.0
    ticks = tuple(f"{value:.3g}" for value in np.linspace(0, top, 3))
    scale = Scale("inferno", ticks, f"how far the subjects differ, in {length_unit(template)}")
    coloured = (Panel(p.plane, scale.paint(value / top, p.pixels)) for p, value in zip(panels, values, strict=True))
    return [View("Template", panels), View("Variability", tuple(coloured), scale)]


def segmentation_views(target: Image, labels: Image, confidence: Image) -> list[View]:
    painter = Painter(target)
    labelled = sample_labels(labels, probes(target.grid)) != 0
    subject = painter.subject(probes(target.grid)) | labelled
    planes = choose_planes(target, labelled if labelled.any() else subject, subject, _ATLAS_PIXELS)
    scale, outlined, doubted = Scale("inferno", ("0", "0.5", "1"), "the share of the vote that lost"), [], []
    for plane in planes:
        pixels, lost = painter.paint(points := plane.points()), 1 - sample(confidence, points)[..., 0]
        lines = outlines(sample_labels(labels, points), float(labels.grid.spacing.min()) / plane.pixel)
        outlined.append(Panel(plane, pixels, ((MOVING_COLOUR, lines),)))
        doubted.append(Panel(plane, scale.paint(lost, pixels)))
    return [View("Labels", tuple(outlined)), View("Doubt", tuple(doubted), scale)]
