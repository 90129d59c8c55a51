"""The page that shows the principal modes of a sample."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lddmm_torch.geometry.image import Image
from lddmm_torch.report.shading import Painter
from lddmm_torch.report.shapes import FAINT, SOURCE, TARGET, VIEWS, Outline, draw_shape, panels
from lddmm_torch.report.study import planes_of
from lddmm_torch.report.templating import data_uri, write_page
from lddmm_torch.report.views import Panel, View

_PIXELS, _MOST_BARS, _MOST_NAMES = 420, 20, 25


def write_modes_page(
    names: Sequence[str],
    scores: np.ndarray,
    explained: np.ndarray,
    ends: Sequence[Sequence[Any]],
    reach: int,
    path: Path,
) -> None:
    """`ends` has for each mode the image or the outline at −`reach`, 0 and `reach`, or a text in place of one."""
    titles, modes = (f"−{reach} standard deviations", "Mean", f"+{reach} standard deviations"), []
    for share, states in zip(explained, ends, strict=False):
        shown = {title: state for title, state in zip(titles, states, strict=True) if not isinstance(state, str)}
        mode = {
            "share": share,
            "notes": {state for state in states if isinstance(state, str)},
            "views": (),
            "picture": None,
        }
        if isinstance(states[1], Image):
            mode["views"] = _image_views(shown, states[1])
        else:
            mode["picture"] = _png(mode_figure(shown, states[1]))
        modes.append(mode)
    context = {"subjects": len(names), "modes": modes, "overview": _png(_overview(names, scores, explained))}
    write_page("modes.html", path, context)


def _png(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return data_uri(buffer.getvalue(), "png")


def _image_views(images: dict[str, Image], mean: Image) -> list[View]:
    planes = planes_of(Painter(mean), _PIXELS)
    return [
        View(title, tuple(Panel(p, Painter(image).paint(p.points())) for p in planes))
        for title, image in images.items()
    ]


def mode_figure(shapes: dict[str, Outline], mean: Outline) -> Figure:
    """Each shape over the mean, in 3D seen along each axis."""
    views = VIEWS[mean[0].shape[1]]
    figure, axes = panels(len(shapes), len(views), 3.6)
    everything = np.concatenate([points for points, _ in shapes.values()])
    for row, view in zip(np.reshape(np.array(axes), (len(views), -1)), views, strict=True):
        for panel, (title, (points, cells)) in zip(row, shapes.items(), strict=True):
            panel.update_datalim(everything[:, view])
            draw_shape(panel, mean[0][:, view], mean[1], FAINT)
            if points is not mean[0]:
                draw_shape(panel, points[:, view], cells, SOURCE if title.startswith("−") else TARGET)
            panel.set(title=title, xlabel="xyz"[view[0]], ylabel="xyz"[view[1]])
    return figure


def _overview(names: Sequence[str], scores: np.ndarray, explained: np.ndarray) -> Figure:
    figure, (bars, dots) = panels(2)
    bars.bar(np.arange(1, len(shares := explained[:_MOST_BARS]) + 1), 100 * shares, color=SOURCE)
    bars.set(xlabel="mode", ylabel="share of the variance (%)")
    bars.xaxis.set_major_locator(MaxNLocator(integer=True))
    places = np.pad(scores, [(0, 0), (0, 1)])[:, :2]
    dots.scatter(places[:, 0], places[:, 1], s=14, color=SOURCE, linewidths=0)
    dots.set(xlabel="pc1", ylabel="pc2")
    for name, (x, y) in zip(names, places, strict=True) if len(names) <= _MOST_NAMES else ():
        label = name[-20:].encode("ascii", "replace").decode()  # the figure's font lacks most scripts
        dots.annotate(label, (x, y), (3, 3), textcoords="offset points", fontsize=6, parse_math=False)
    return figure
