"""Figures of landmarks, curves and surfaces from plain arrays, and the page that shows a match."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from lddmm_torch.io.refusals import existing_file, naming
from lddmm_torch.io.transforms.results import FIGURE
from lddmm_torch.report.templating import data_uri, write_page

SOURCE, TARGET, RESULT, FAINT = "#0072b2", "#d55e00", "#000000", "#999999"
Outline = tuple[np.ndarray, np.ndarray]
"""Points (N, d), and the segments or triangles that join them, of which there may be none."""

_MOST_PATHS, _MOST_EDGES, _MOST_ELLIPSES = 600, 20_000, 80
VIEWS = {2: [[0, 1]], 3: [[0, 1], [0, 2], [1, 2]]}


def _thinned(array: np.ndarray, most: int) -> np.ndarray:
    return array[:: max(1, -(-len(array) // most))]


def panels(columns: int, rows: int = 1, size: float = 4.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(size * columns, size * rows), dpi=110, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_shape(axes: Axes, points: np.ndarray, cells: np.ndarray, colour: str, label: str | None = None) -> None:
    """2D points, as dots or as the edges of their cells."""
    axes.set_aspect("equal", adjustable="datalim")
    if not len(cells):
        points = _thinned(points, _MOST_EDGES)
        size = float(np.clip(60 / np.sqrt(len(points)), 0.3, 20)) * (0.4 if colour == RESULT else 1.4)
        axes.scatter(points[:, 0], points[:, 1], s=size, color=colour, label=label, zorder=3, linewidths=0)
        return
    edges = _thinned(np.stack([cells, np.roll(cells, 1, axis=1)], axis=2).reshape(-1, 2), _MOST_EDGES)
    width = 1.2 if cells.shape[1] == 2 else 0.15
    axes.add_collection(LineCollection(list(points[edges]), colors=colour, linewidths=width, label=label, zorder=3))
    axes.autoscale_view()


def draw_paths(axes: Axes, paths: np.ndarray, colour: str, width: float, alpha: float = 1.0) -> None:
    """The path of each point of 2D strings (M, T+1, N, 2)."""
    paths = paths[: max(1, _MOST_PATHS // paths.shape[2])]
    lines = _thinned(paths.swapaxes(1, 2).reshape(-1, paths.shape[1], 2), _MOST_PATHS)
    axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=width, alpha=alpha))
    axes.autoscale_view()


def draw_tube(axes: Axes, means: np.ndarray, covariances: np.ndarray) -> None:
    """Ellipses of two standard deviations about points (..., 2)."""
    variances, directions = np.linalg.eigh(covariances.reshape(-1, 2, 2))
    widths, heights = 4 * np.sqrt(variances.clip(min=0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    placed = {"units": "xy", "offsets": means.reshape(-1, 2), "offset_transform": axes.transData}
    style = {"facecolors": "none", "edgecolors": "#009e73", "linewidths": 0.8, "zorder": 2.5}
    axes.add_collection(EllipseCollection(widths, heights, angles, **placed, **style))  # type: ignore[arg-type]


def draw_match(axes: Axes, source: Outline, target: Outline, strings: np.ndarray, tube: np.ndarray) -> None:
    """2D strings with their mean, and their tube: at four times for few points, else at the end."""
    mean = strings.mean(axis=0)
    if source[1].shape[1] == 2 or not len(source[1]):  # paths would hide a surface
        if len(strings) > 1:
            draw_paths(axes, strings, FAINT, 0.4, alpha=0.5)
        draw_paths(axes, mean[None], RESULT if mean.shape[1] <= _MOST_ELLIPSES else FAINT, 0.7)
    if len(strings) > 2 and mean.shape[1] <= _MOST_ELLIPSES:
        times = np.linspace(0, len(mean) - 1, 5).round().astype(int)[1 if mean.shape[1] <= 20 else 4 :]
        draw_tube(axes, mean[times], tube[times])
    draw_shape(axes, *source, SOURCE, "source")
    draw_shape(axes, *target, TARGET, "target")
    draw_shape(axes, mean[-1], source[1], RESULT, "matched")


def draw_energy(axes: Axes, history: np.ndarray, label: str | None = None) -> None:
    axes.plot(np.arange(1, len(history) + 1), history, label=label)
    axes.set(xlabel="iteration", ylabel="energy", yscale="log" if history.min() > 0 else "linear")


def _views(dimension: int, more: int) -> tuple[Figure, list[Axes], list[list[int]]]:
    """A panel for each plane of coordinates, and some more."""
    views = VIEWS[dimension]
    figure, axes = panels(len(views) + more)
    for panel, view in zip(axes, views, strict=False):
        panel.set(xlabel="xyz"[view[0]], ylabel="xyz"[view[1]])
    return figure, axes, views


def match_figure(source: Outline, target: Outline, strings: np.ndarray, tube: np.ndarray, energy: np.ndarray) -> Figure:
    """A match, in 3D seen along each axis, beside the history of its energy."""
    figure, axes, views = _views(strings.shape[-1], 1)
    for panel, view in zip(axes, views, strict=False):
        seen = [(points[:, view], cells) for points, cells in (source, target)]
        draw_match(panel, seen[0], seen[1], strings[..., view], tube[..., view, :][..., view])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    draw_energy(axes[-1], energy)
    return figure


def write_match_report(folder: Path, record: Mapping[str, Any], path: Path) -> None:
    """One self-contained page, from the record and the figure in a folder of `lddmm match`."""
    picture = data_uri(existing_file(folder / FIGURE).read_bytes(), "png")
    with naming(folder, "a match"):
        shown = "method", "strings", "residual", "kernel_width", "lambda", "noise", "time_steps", "iterations"
        shown_if_used = "varifold_width", "effective_sample_size", "tempering"
        facts = {name: record[name] for name in (*shown, *shown_if_used) if record[name] is not None}
        context = {name: record[name] for name in ("source", "target", "converged")}
        context["facts"] = facts | {"energy": float(np.mean(record["energy"]))}
    write_page("match.html", path, context | {"picture": picture})


def sample_figure(shapes: np.ndarray, centre: Outline, label: str, energy: np.ndarray | None = None) -> Figure:
    """Shapes (n, N, d) about their template or mean."""
    figure, axes, views = _views(shapes.shape[-1], energy is not None)
    for panel, view in zip(axes, views, strict=False):
        x, y = _thinned(shapes, max(1, _MOST_EDGES // shapes.shape[1]))[..., view].reshape(-1, 2).T
        panel.scatter(x, y, s=3, color=FAINT, linewidths=0)
        draw_shape(panel, centre[0][:, view], centre[1], TARGET, label)
    axes[0].legend(frameon=False)
    if energy is not None:
        draw_energy(axes[-1], energy)
    return figure
