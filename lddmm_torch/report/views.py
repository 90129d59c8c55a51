"""The pictures of a registration, as arrays and lines that both the HTML page and the figure draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.report.lines import grid_lines, outlines
from lddmm_torch.report.planes import Plane, choose_planes, probes, sample, sample_labels
from lddmm_torch.report.shading import Painter, Scale, dimmed, mapped
from lddmm_torch.report.subject import Registered
from lddmm_torch.transforms.base import AffineTransform, Transform

FIXED_COLOUR, MOVING_COLOUR, GRID_COLOUR = "#ffb52e", "#2fd8ff", "#7dffc4"
_PIXELS = {2: 720, 3: 480}  # along the longest side
_GRID_CELLS = {2: 36, 3: 28}
_GAP = 0.02  # between planes, as a share of the longest side


@dataclass(frozen=True, eq=False)
class Panel:
    """One plane's picture: bytes (height, width, 3), under sets of lines that each have a colour."""

    plane: Plane
    pixels: np.ndarray
    lines: tuple[tuple[str, Sequence[np.ndarray]], ...] = ()


@dataclass(frozen=True, eq=False)
class View:
    """One thing to look at, in each plane."""

    title: str
    panels: tuple[Panel, ...]
    scale: Scale | None = None

    @cached_property
    def corners(self) -> np.ndarray:
        """(panels, 2): the top left of each, in pixels. A thin stack's two strips share a column."""
        sizes = np.array([panel.plane.size for panel in self.panels], float)
        gap, tallest = _GAP * sizes.max(), sizes[:, 1].max()
        corners = np.stack([np.cumsum(sizes[:, 0] + gap) - sizes[:, 0] - gap, (tallest - sizes[:, 1]) / 2], 1)
        if len(sizes) == 3 and (spare := tallest - sizes[1:, 1].sum()) > 3 * gap:
            corners[1:, 0] = corners[1, 0] + (sizes[1:, 0].max() - sizes[1:, 0]) / 2
            corners[1:, 1] = spare / 3, 2 * spare / 3 + sizes[1, 1]
        return corners

    @property
    def size(self) -> np.ndarray:
        """Width and height, in pixels, of all panels together."""
        return (self.corners + np.array([panel.plane.size for panel in self.panels])).max(0)


class Views:
    """The views of a result, all in the fixed space. The moving image is sampled on the planes alone."""

    def __init__(self, result: Registered) -> None:
        self.result = result
        self._fixed, self._moving = (Painter(i, tensors=result.settings.tensors) for i in (result.fixed, result.moving))
        at = probes(result.fixed.grid)
        subject, labelled = self._fixed.subject(at), np.zeros(at.shape[:-1], bool)
        if result.fixed_labels is not None:
            labelled = sample_labels(result.fixed_labels, at) != 0
        elif result.moving_labels is not None:
            labelled = sample_labels(result.moving_labels, mapped(result.transform, at)) != 0
        extent = subject | labelled | self._moving.subject(mapped(result.affine, at))
        interest = labelled if labelled.any() else subject
        self.planes = choose_planes(result.fixed, interest, extent, _PIXELS[result.fixed.grid.ndim])
        # A linear transform is its own start, so it is compared with the images as they lie.
        self._start = AffineTransform(np.eye(at.shape[-1] + 1)) if result.settings.is_linear else result.affine
        self._points = [plane.points() for plane in self.planes]

    def _painted(self, title: str, painter: Painter, transform: Transform | None = None) -> View:
        pictures = (painter.paint(points, transform) for points in self._points)
        return View(title, tuple(map(Panel, self.planes, pictures)))

    @cached_property
    def fixed(self) -> View:
        return self._painted("Fixed", self._fixed)

    @cached_property
    def before(self) -> View:
        """The moving image under the affine start."""
        return self._painted("Before", self._moving, self._start)

    @cached_property
    def after(self) -> View:
        return self._painted("After", self._moving, self.result.transform)

    def string(self, count: int) -> list[View]:
        """The moving image at `count` equal times from 0 to 1."""
        times = np.linspace(0, 1, count).tolist()
        between = (self._painted("", self._moving, self.result.transform_at(time)) for time in times[1:-1])
        views = self.before, *between, self.after
        return [View(f"t = {time:.3g}", view.panels) for time, view in zip(times, views, strict=True)]

    def _outlined(self, colour: str, labels: Image | None, transform: Transform | None = None) -> list[tuple]:
        """For each plane, no set of lines or one."""
        if labels is None:
            return [()] * len(self.planes)
        voxel = float(labels.grid.spacing.min()) / self.planes[0].pixel
        sources = (points if transform is None else mapped(transform, points) for points in self._points)
        return [((colour, outlines(sample_labels(labels, points), voxel)),) for points in sources]

    def labels(self) -> list[View]:
        """Both subjects' outlines on the fixed image, before and after; nothing without labels."""
        result = self.result
        if result.moving_labels is None:
            return []
        views, targets = [], self._outlined(FIXED_COLOUR, result.fixed_labels)
        for title, transform in ("Labels before", self._start), ("Labels after", result.transform):
            layers = zip(
                self.fixed.panels, targets, self._outlined(MOVING_COLOUR, result.moving_labels, transform), strict=True
            )
            panels = (Panel(under.plane, dimmed(under.pixels), target + own) for under, target, own in layers)
            views.append(View(title, tuple(panels)))
        return views

    def grid(self) -> View:
        """A grid that was square at the affine start, on the warped image. Motion through the plane is not seen."""
        spacing = max(max(plane.size) for plane in self.planes) / _GRID_CELLS[self.result.fixed.grid.ndim]
        undo, panels = self._start.inverse(), []
        for under, points in zip(self.after.panels, self._points, strict=True):
            sources = under.plane.project(mapped(undo, mapped(self.result.transform, points)))
            panels.append(Panel(under.plane, dimmed(under.pixels), ((GRID_COLOUR, grid_lines(sources, spacing)),)))
        return View("Deformed grid", tuple(panels))

    @cached_property
    def _filled(self) -> list[np.ndarray]:
        return [self._fixed.filled(points) for points in self._points]

    def _high(self, pictures: Sequence[np.ndarray], percentile: float = 99.5) -> float:
        """A value that little of the subject exceeds."""
        values = np.concatenate([picture[filled] for picture, filled in zip(pictures, self._filled, strict=True)])
        values = values[np.isfinite(values)]
        return float(np.percentile(values, percentile)) if values.size else 0.0

    def _map(self, title: str, shares: Sequence[np.ndarray], scale: Scale) -> View:
        pictures = map(scale.paint, shares, (panel.pixels for panel in self.fixed.panels), self._filled)
        return View(title, tuple(map(Panel, self.planes, pictures)), scale)

    def jacobian(self) -> View:
        """On a logarithmic scale around 1, so that twice and half are equally strong."""
        logs = [np.log2(sample(self.result.jacobian, points)[..., 0].clip(1e-30)) for points in self._points]
        reach = round(self._high([np.abs(log) for log in logs]) + 0.2) or 0.5
        ticks = tuple(f"{2**power:.3g}" for power in np.linspace(-reach, reach, 7 if reach == 3 else 5))
        scale = Scale("RdBu_r", ticks, "← moving is smaller · moving is larger →")
        return self._map("Jacobian", [0.5 + log / (2 * reach) for log in logs], scale)

    def uncertainty(self) -> View | None:
        return self._lengths("Uncertainty", self.result.uncertainty, "spread of the strings")

    def error(self) -> View | None:
        return self._lengths("Error map", self.result.error, "bound on the error")

    def weights(self) -> View | None:
        """Nothing if all that the planes show has counted fully."""
        if self.result.weights is None:
            return None
        values = [sample(self.result.weights, points)[..., 0] for points in self._points]
        if self._high([1 - value for value in values], 100) < 0.01:
            return None
        return self._map("Weights", values, Scale("viridis", ("0", "0.5", "1"), "← left out · counted fully →"))

    def _lengths(self, title: str, image: Image | None, meaning: str) -> View | None:
        if image is None:
            return None
        values = [sample(image, points)[..., 0] for points in self._points]
        top = float(f"{self._high(values):.2g}") or 1.0
        ticks = tuple(f"{value:.3g}" for value in np.linspace(0, top, 3))
        scale = Scale("inferno", ticks, f"{meaning}, in {length_unit(self.result.fixed)}")
        return self._map(title, [value / top for value in values], scale)
