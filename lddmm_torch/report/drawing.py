"""Views on matplotlib figures, without pyplot and its global state."""

from __future__ import annotations

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lddmm_torch.report.shading import Scale
from lddmm_torch.report.views import Panel, View

_SIDE_PLACES = (
    (0, 0.5, "left", "center"),
    (1, 0.5, "right", "center"),
    (0.5, 0, "center", "top"),
    (0.5, 1, "center", "bottom"),
)


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw_view(axes: Axes, view: View, *, ink: str = "black") -> None:
    """All planes at one scale and true aspect."""
    width, height = view.size
    for panel, corner in zip(view.panels, view.corners, strict=True):
        _draw_panel(axes, panel, corner)
    axes.set(xlim=(0, width), ylim=(height, 0), xticks=[], yticks=[], facecolor="black", aspect="equal")
    axes.spines[:].set_visible(False)
    axes.set_title(view.title, loc="left", fontsize=10, fontweight="bold", pad=4, color=ink)


def _draw_panel(axes: Axes, panel: Panel, corner: np.ndarray) -> None:
    (left, top), (width, height) = corner, panel.plane.size
    axes.imshow(panel.pixels, extent=(left, left + width, top + height, top), origin="upper", interpolation="bilinear")
    for colour, lines in panel.lines:
        axes.add_collection(LineCollection([line + corner for line in lines], colors=colour, linewidths=0.5))
    backing = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 1}
    for letters, (x, y, ha, va) in zip(panel.plane.sides, _SIDE_PLACES, strict=False):
        place = corner + (0.01 + 0.98 * np.array([x, y])) * panel.plane.size
        axes.text(place[0], place[1], letters, color="white", fontsize=7, ha=ha, va=va, bbox=backing)


def draw_scale(axes: Axes, scale: Scale, *, ink: str = "black") -> None:
    axes.imshow(scale.bar(), extent=(0, 1, 0, 1), aspect="auto")
    axes.set_xticks(np.linspace(0, 1, len(scale.ticks)), scale.ticks)
    axes.set_yticks([])
    axes.tick_params(labelsize=7, length=2, pad=1, colors=ink)
    axes.set_xlabel(scale.label, fontsize=7, labelpad=1, color=ink)
    axes.spines[:].set_visible(False)
