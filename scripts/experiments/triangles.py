"""The paper's experiment with images: one triangle matched to another at finite temperature."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from skimage.draw import polygon2mask

from lddmm_torch import Grid, Image, Registration, RegistrationResult
from lddmm_torch.nn import Advection, BSplineNoise
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.report.shapes import TARGET, panels
from lddmm_torch.transforms.base import AffineTransform

_TIMES = np.linspace(0, 1, 5)
_DRAWS = 3


@dataclass(frozen=True, kw_only=True)
class Experiment:
    version: Literal[1] = 1
    size: int
    moving: tuple[tuple[float, float], ...]
    fixed: tuple[tuple[float, float], ...]
    noise: float
    controls: int
    snapshots: tuple[int, ...]
    seed: int = 0

    def picture(self, corners: tuple[tuple[float, float], ...]) -> Image:
        shape = (self.size, self.size)
        return Image(gaussian_filter(polygon2mask(shape, corners).astype(np.float32), 1), Grid.regular(shape))


def _velocities(result: RegistrationResult, grid: Grid) -> torch.Tensor:
    """(1, T, 2, *grid.shape)."""
    identity = AffineTransform(np.eye(3))
    return torch.stack([identity.resample(u, grid).tensor() for u in result.velocities], dim=1).float()


def _show(axes: Axes, picture: np.ndarray, fixed: Image) -> None:
    axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
    axes.contour(fixed.array, [0.5], colors=TARGET, linewidths=0.8)
    axes.set(xticks=[], yticks=[])


def triangles(config: Experiment, settings: Path) -> tuple[Figure, dict]:
    moving, fixed = config.picture(config.moving), config.picture(config.fixed)
    noisy = {
        "method": "finite-temperature",
        "strings": 1,
        "noise": config.noise,
        "noise_spacing": (config.size - 1) / (config.controls - 1),
        "seed": config.seed,
    }
    matches = [Registration(config=settings, iterations=[n], **noisy)(fixed, moving) for n in config.snapshots]
    quiet = Registration(config=settings)(fixed, moving)
    fields = {"without noise": _velocities(quiet, fixed.grid), "with noise": _velocities(matches[-1], fixed.grid)}
    steps, advection = fields["with noise"].shape[1], Advection()

    figure, axes = panels(len(_TIMES), 4 + _DRAWS, size=1.35)
    rows = np.reshape(axes, (-1, len(_TIMES)))
    for panel, match, iterations in zip(rows[0], matches, config.snapshots, strict=True):
        _show(panel, advection(moving.tensor(), _velocities(match, fixed.grid))[0, 0].numpy(), fixed)
        panel.set_title(f"{iterations} iterations", fontsize="small")
    noise = BSplineNoise(fixed.grid, amplitude=config.noise, controls=config.controls)
    paths = [BrownianPath(config.seed, string) for string in range(1, _DRAWS + 1)]
    shaken = noise(noise.draw(paths, steps))
    for column, t in enumerate(_TIMES.tolist()):
        _show(rows[1, column], quiet.string(t).array, fixed)
        rows[1, column].set_title(f"t = {t:g}", fontsize="small")
        draws = advection(moving.tensor(), fields["with noise"].expand_as(shaken), shaken, end=t)
        for panel, picture in zip(rows[2:, column], draws, strict=False):
            _show(panel, picture[0].numpy(), fixed)
    speeds = [u[0].norm(dim=1).numpy() for u in fields.values()]
    for row, speed in zip(rows[-2:], speeds, strict=True):
        for panel, t in zip(row, _TIMES, strict=True):
            shown = panel.imshow(speed[min(int(t * steps), steps - 1)], vmin=0, vmax=np.max(speeds))
            panel.set(xticks=[], yticks=[])
    figure.colorbar(shown, ax=rows[-2:], label="pixels per unit time", location="bottom", shrink=0.5)
    labels = ["match", "no noise", *(f"draw {path.string}" for path in paths), "|u|, no noise", "|u|, noise"]
    for row, label in zip(rows, labels, strict=True):
        row[0].set_ylabel(label, fontsize="small")

    before = np.square(moving.array - fixed.array).sum()
    figures = {}
    for (name, u), speed in zip(fields.items(), speeds, strict=True):
        left = np.square(advection(moving.tensor(), u)[0, 0].numpy() - fixed.array).sum() / before
        figures[name] = {"share of the squared difference left": float(left), "greatest speed": float(speed.max())}
    return figure, figures | {"the descent without noise": asdict(quiet.convergence)}
