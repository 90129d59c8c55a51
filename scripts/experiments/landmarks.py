"""The paper's four experiments with landmarks."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lddmm_torch.report.shapes import FAINT, RESULT, SOURCE, TARGET, draw_energy, draw_match, draw_paths, panels
from lddmm_torch.shapes.distances import LandmarkDistance
from lddmm_torch.shapes.matching import match_shapes
from lddmm_torch.shapes.model import ShapeModel, as_tensor, size_of
from lddmm_torch.shapes.problem import ShapeProblem
from lddmm_torch.statistics.frechet import ShapeMean, mean_shape
from lddmm_torch.statistics.sampling import sample_shapes
from lddmm_torch.strings.evolve import evolve
from lddmm_torch.strings.gradient import GradientSteps

NO_CELLS = np.empty((0, 2), int)
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Ellipse:
    axes: tuple[float, float] = (1.0, 1.0)
    centre: tuple[float, float] = (0.0, 0.0)
    landmarks: int = 10

    @property
    def points(self) -> np.ndarray:
        angles = np.arange(self.landmarks) * 2 * np.pi / self.landmarks
        return np.c_[np.cos(angles), np.sin(angles)] * self.axes + self.centre


@dataclass(frozen=True)
class Start:
    """A poor first template: the average shrunk about its centre, with jitter as a share of its size."""

    shrink: float = 1.0
    jitter: float = 0.0

    def spoil(self, shapes: np.ndarray, seed: int) -> np.ndarray:
        average, centre = shapes.mean(axis=0), shapes.mean(axis=(0, 1))
        jitter = np.random.default_rng(seed).normal(0, self.jitter * size_of(average), average.shape)
        return centre + self.shrink * (average - centre) + jitter


@dataclass(frozen=True, kw_only=True)
class Experiment:
    version: Literal[1] = 1
    model: ShapeModel
    source: Ellipse = field(default_factory=Ellipse)
    target: Ellipse = field(default_factory=Ellipse)
    start: Start = field(default_factory=Start)
    strings: int = 1
    samples: int = 1
    iterations: int = 25
    seed: int = 0


def _rings(axes: Axes, shapes: np.ndarray, colour: str, width: float, label: str | None = None, rings: int = 1) -> None:
    """Shapes (n, N, 2) as closed outlines."""
    for number, ring in enumerate(shapes.reshape(len(shapes) * rings, -1, 2)):
        axes.plot(*np.vstack([ring, ring[:1]]).T, color=colour, linewidth=width, label=None if number else label)
    axes.set_aspect("equal", adjustable="datalim")


def _rms(differences: np.ndarray) -> float:
    return float(np.sqrt(np.square(differences).sum(axis=-1).mean()))


def two_temperatures(config: Experiment) -> tuple[Figure, dict]:
    source, target = config.source.points, config.target.points
    figure, axes = panels(3, size=3.8)
    spreads = {}
    for panel, method in zip(axes, ("zero-temperature", "finite-temperature"), strict=False):
        options = {"strings": config.strings, "iterations": config.iterations, "seed": config.seed}
        match = match_shapes(source, target, method=method, **options, **asdict(config.model))
        draw_match(panel, (source, NO_CELLS), (target, NO_CELLS), match.strings, match.tube)
        panel.set_title(method)
        spread = np.sqrt(np.trace(match.tube, axis1=2, axis2=3).mean(axis=1) / 2)
        axes[2].plot(np.linspace(0, 1, len(spread)), spread, label=method)
        spreads[method] = {"spread at t = 1/2": spread[len(spread) // 2], "spread at t = 1": spread[-1]}
    axes[2].set(xlabel="t", ylabel="standard deviation of a coordinate")
    for panel in axes[::2]:
        panel.legend(frameon=False, fontsize="small")
    return figure, spreads


def convergence(config: Experiment) -> tuple[Figure, dict]:
    x, y, model = as_tensor(config.source.points), as_tensor(config.target.points), config.model
    problem = ShapeProblem(model.string_flow(torch.cat([x, y])), x, LandmarkDistance(y), model.lambda_, config.seed)
    states = [problem.zeros(1)]
    run = evolve(
        problem,
        states[0],
        method="zero-temperature",
        stepper=GradientSteps(),
        iterations=config.iterations,
        tolerance=_TOLERANCE,
        progress=lambda done, state, energy: states.append(state),
    )
    noise = problem.draw_noise([0] * len(states), 0)
    strings = problem.trace(torch.cat(states), noise).positions.numpy()
    geodesic = match_shapes(x, y, **asdict(model) | {"noise": 0}).strings
    figure, axes = panels(3, size=3.8)
    shown = np.unique(np.geomspace(1, len(states) - 1, 10).astype(int))
    for shade, iteration in zip(np.linspace(1, 0, len(shown)), shown, strict=True):
        draw_paths(axes[0], strings[iteration][None], colormaps["viridis"](shade), 0.7)
    draw_paths(axes[1], geodesic, FAINT, 2.0)
    draw_paths(axes[1], strings[-1:], RESULT, 0.8)
    for panel, title in zip(
        axes, ["early (yellow) to late (purple)", "the string on the geodesic (grey)"], strict=False
    ):
        _rings(panel, x.numpy()[None], SOURCE, 1)
        _rings(panel, y.numpy()[None], TARGET, 1)
        panel.set_title(title)
    draw_energy(axes[2], run.energy[:, 0].numpy())
    axes[2].set_xscale("log")
    energy = {"first energy": run.energy[0].item(), "last energy": run.energy[-1].item()}
    ending = {"iterations": len(run.energy), "converged": bool(run.converged.all())}
    return figure, energy | ending | {"distance from the geodesic": _rms(strings[-1] - geodesic)}


def _mean(config: Experiment, shapes: np.ndarray, axes: list[Axes], rings: int) -> ShapeMean:
    options = {"start": config.start.spoil(shapes, config.seed), "iterations": config.iterations, "seed": config.seed}
    result = mean_shape(shapes, method="finite-temperature", strings=config.strings, **options, **asdict(config.model))
    _rings(axes[0], shapes, "#cccccc", 0.5, "sample", rings)
    draw_paths(axes[0], result.iterates[None], RESULT, 0.5)
    _rings(axes[0], result.iterates[:1], SOURCE, 1, "start", rings)
    _rings(axes[0], result.mean[None], TARGET, 1.6, "mean", rings)
    draw_energy(axes[1], result.history)
    return result


def samples(config: Experiment) -> tuple[Figure, dict]:
    source, model = config.source.points, asdict(config.model)
    aim = match_shapes(source, config.target.points, shooting=True, **model | {"noise": 0})
    del model["lambda_"]
    shapes = sample_shapes(source, samples=config.samples, momentum=aim.initial_momenta[0], seed=config.seed, **model)
    figure, axes = panels(3, size=3.8)
    _rings(axes[0], shapes, "#cccccc", 0.5, "samples")
    _rings(axes[0], source[None], SOURCE, 1.2, "template")
    _rings(axes[0], aim.matched[None], RESULT, 1.2, "shot without noise")
    result = _mean(config, shapes, axes[1:], rings=1)
    axes[1].scatter(*aim.matched.T, s=12, color=RESULT, zorder=3, label="shot without noise")
    for panel in axes[:2]:
        panel.legend(fontsize="x-small", loc="upper left")
    errors = {"start": result.iterates[0], "mean": result.mean, "samples": shapes}
    return figure, {f"distance of the {name}": _rms(points - aim.matched) for name, points in errors.items()}


def cardiac(config: Experiment, outlines: Path) -> tuple[Figure, dict]:
    shapes = np.load(outlines)
    figure, axes = panels(2)
    result = _mean(config, shapes, axes, rings=2)
    axes[0].legend(frameon=False, fontsize="small", loc="center")
    energy = {"first energy": result.history[0], "last energy": result.history[-1]}
    return figure, energy | {"distance from the average": _rms(result.mean - shapes.mean(axis=0))}
