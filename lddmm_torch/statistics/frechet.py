"""Means of a sample of shapes: the Fréchet mean, and the mean string from a given source."""

import itertools
import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import get_args

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.aliases import aliases
from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import result_directory, write_npy, write_record
from lddmm_torch.io.points.point_file import Frame
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.io.transforms.results import FIGURE, MEAN, MEAN_VERSION, SUBJECTS
from lddmm_torch.shapes.comparison import Comparison, widths_in_turn
from lddmm_torch.shapes.controls import Interpolation, control_points, on_all
from lddmm_torch.shapes.distances import Distance, EachDistance, LandmarkDistance
from lddmm_torch.shapes.inputs import Shape, ShapeLike, as_shape, as_shapes, corresponding, write_shape
from lddmm_torch.shapes.kernel import GaussianKernel
from lddmm_torch.shapes.model import (
    TIME_STEPS,
    ShapeModel,
    as_tensor,
    check_counts,
    check_lengths,
    choose_method,
    shape_device,
    size_of,
)
from lddmm_torch.shapes.problem import ShapeProblem
from lddmm_torch.shapes.result import ReadOnlyArrays, model_record
from lddmm_torch.shapes.solver import TOLERANCE
from lddmm_torch.statistics.procrustes import Alignment, aligned
from lddmm_torch.statistics.templates import TemplateProblem, correspond, have_same_points, medoid, unordered
from lddmm_torch.strings.evolve import evolve
from lddmm_torch.strings.gradient import GradientSteps
from lddmm_torch.strings.methods import Method
from lddmm_torch.transforms.kernel_flow import KernelFlow

_NOTABLE_BIAS = 0.03  # of the mean's size


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeMean(ReadOnlyArrays):
    """The Fréchet mean of n shapes, as `mean_shape` returns it. It has N points, in the units of theirs.

    Attributes:
        mean: The mean shape, of shape (N, d).
        shapes: The sample after any alignment, of shape (n, N, d). If its points did not correspond, this holds the
            mean as it is matched to each shape.
        cells: The cells of the mean, if it is a mesh.
        names: What each shape is called.
        momenta: Of shape (n, N, d): the initial momentum from the mean to each shape, averaged over any noise.
        distances: The length √∫|u|² dt of each of those paths.
        varifold_width: The width that the shapes were compared at, or None for landmarks.
        history: The mean energy of a match at each iteration.
        iterates: The template from its start to the mean, of shape (iterations + 1, N, d).
        mean_string: If a source was given, its path (T+1, N, d) under the average of its velocities to the shapes.
        frame: The frame that the points are in, such as "ras" or "lps", or None if no file states one.
    """

    mean: np.ndarray
    shapes: np.ndarray
    cells: np.ndarray
    model: ShapeModel
    method: str
    strings: int
    seed: int
    history: np.ndarray
    iterates: np.ndarray
    mean_string: np.ndarray | None
    frame: Frame | None = None
    names: tuple[str, ...] = ()
    momenta: np.ndarray | None = None
    distances: np.ndarray | None = None
    varifold_width: float | None = None
    align: Alignment = "none"

    @property
    def relative_size(self) -> float:
        """The mean's size over the shapes' average size, each the root mean square distance from the centroid.

        The kernel has one width for all sizes, so the same difference costs less between larger shapes. That draws
        the Fréchet mean outwards, and this ratio can be well above one for a wide kernel.
        """
        return size_of(self.mean) / float(np.mean([size_of(shape) for shape in self.shapes]))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that `lddmm mean` writes. An earlier result in it is replaced only with `overwrite`."""
        from lddmm_torch.report.shapes import sample_figure

        with result_directory(folder, overwrite=overwrite) as staging:
            write_npy(self.mean, staging / "mean.npy")
            if self.mean_string is not None:
                write_npy(self.mean_string, staging / "mean_string.npy")
            if self.momenta is not None and self.distances is not None:
                write_npy(self.momenta, staging / "momenta.npy")
                write_table(staging / SUBJECTS, ["name", "distance"], zip(self.names, self.distances, strict=True))
            write_shape(self.mean, self.cells, self.frame, staging / "mean")
            sample_figure(self.shapes, (self.mean, self.cells), "mean", self.history).savefig(staging / FIGURE)
            plain = "method", "strings", "seed", "frame", "align", "varifold_width", "relative_size", "names", "history"
            record = {name: getattr(self, name) for name in plain}
            record = {"shapes": len(self.shapes), **model_record(self.model), **record}
            write_record(staging, MEAN, MEAN_VERSION, record)


@aliases(lam="lambda_")
def mean_shape(
    shapes: ShapeLike | Sequence[ShapeLike],
    *,
    method: Method | None = None,
    strings: int | None = None,
    noise: float | None = None,
    noise_spacing: float | None = None,
    kernel_width: float | None = None,
    lambda_: float | None = None,
    time_steps: int = TIME_STEPS,
    seed: int = 0,
    iterations: int = 25,
    start: ShapeLike | None = None,
    source: ShapeLike | None = None,
    align: Alignment = "none",
    landmarks: bool | None = None,
    varifold_width: float | None = None,
    device: str | torch.device = "cpu",
) -> ShapeMean:
    """Find the Fréchet mean: the template q that minimises Σ_i E_W[min_u E(u; W, q, shape i)].

    E is the energy of `match_shapes` under the noise path W, and the arguments that are not listed here are those of
    that function. The mean need not have the shapes' average size; see `ShapeMean.relative_size`.

    Args:
        shapes: Files, meshes or arrays of shape (N, d) or (n, N, d).
        method: With "beg" there is no noise. "zero-temperature" keeps each shape's noise paths throughout, and
            "finite-temperature" draws new ones for every step of the template. The default is as in `match_shapes`.
        strings: The number of noise paths for each shape. The default is 4 at zero temperature, and otherwise 1.
        iterations: The most steps that the template takes.
        start: The first template. The default is the average of landmarks, or else a shape that is near to the rest.
        source: A shape (N, d) from which the mean string to the sample is found as well.
        align: "rigid" first takes out each shape's pose, and "similarity" its size too. The mean then keeps that size.
        landmarks: Whether like-numbered points correspond. By default they do if all shapes have as many, and their
            average resembles them. Otherwise shapes are compared as varifolds or measures.
    """
    check_counts(seed=seed, iterations=iterations)
    method = choose_method(method, noise, strings)
    if method == "em":
        raise InputError("a mean is found by method beg, zero-temperature or finite-temperature, not em")
    if method == "beg" and (noise or (strings or 1) > 1):
        raise InputError("method beg has no noise and one string; choose zero-temperature or finite-temperature")
    if align not in get_args(Alignment):
        raise InputError(f"align must be one of {', '.join(get_args(Alignment))}, not {align!r}")
    sample, are_landmarks = _sample(as_shapes(shapes), align, landmarks)
    first = _first_template(sample, are_landmarks, start, align == "similarity")
    origin = None if source is None else corresponding(source, "source", first)
    if not are_landmarks and origin is not None:
        raise InputError("a mean string from a source needs shapes whose points correspond")
    if are_landmarks and varifold_width is not None:
        raise InputError("the shapes are landmarks, which have no varifold width")
    model = ShapeModel.suiting(
        [shape.points for shape in sample],
        kernel_width=kernel_width,
        lambda_=lambda_,
        noise=noise,
        noise_spacing=noise_spacing,
        time_steps=time_steps,
    )
    check_lengths(size_of(first.points), varifold_width=varifold_width)
    model = replace(model, noise=0.0) if method == "beg" else model
    count, where = strings or (4 if method == "zero-temperature" else 1), shape_device(device)
    needed = 40 * count * time_steps * len(sample) * first.points.nbytes
    require_memory(needed, f"matching {len(sample)} shapes with {count} strings each")
    everything = as_tensor(np.concatenate([shape.points for shape in sample]), where)
    x, flow, controls = as_tensor(first.points, where), model.string_flow(everything), None
    distances: list[Distance]
    points_of: Callable[[Tensor], Tensor]
    if are_landmarks:
        moving, points_of = x, torch.clone
        distances = [LandmarkDistance(everything.view(len(sample), *x.shape).repeat_interleave(count, dim=0))]
    else:
        comparisons = [unordered(first, shape) for shape in sample]
        varifold_width = varifold_width or max(each.default_width for each in comparisons)
        moving = x[controls := control_points(first.points, model.kernel_width, first.name)]
        points_of = Interpolation(x, moving, flow.kernel)
        widths = *widths_in_turn(comparisons, varifold_width, size_of(everything.cpu().numpy())), varifold_width
        distances = [_of_controls(comparisons, width, points_of, flow.kernel, count) for width in widths]
    # Fresh noise changes the energies by far more than a rough match does.
    tolerance = TOLERANCE * (20 if method == "finite-temperature" else 1)
    matches = [ShapeProblem(flow, moving, distance, model.lambda_, seed) for distance in distances]
    slack = model.lambda_**2 * are_landmarks
    problem, states = TemplateProblem(matches, len(sample) * count, tolerance, slack, align == "similarity"), [moving]
    run = evolve(
        problem,
        moving[None],
        method=method,
        stepper=GradientSteps(anneal=method == "finite-temperature"),
        iterations=iterations,
        # Without correspondence the energy goes on falling slowly, as the template takes on detail that all share.
        tolerance=TOLERANCE * (1 if are_landmarks else 20),
        progress=lambda done, state, energy: states.append(state[0]),
    )
    draw = None if method == "beg" else problem.draw_noise([0], run.next_draw)
    trace, _, momenta = problem.match(states[-1], draw)
    ends, momenta, lengths = (
        values.unflatten(0, (-1, count)).mean(1).cpu().numpy()
        for values in (points_of(trace.positions[:, -1]), momenta, (2 * trace.kinetic).clamp(min=0).sqrt())
    )
    iterates = points_of(torch.stack(states)).cpu().numpy()
    result = ShapeMean(
        mean=iterates[-1],
        shapes=np.stack([shape.points for shape in sample]) if are_landmarks else ends,
        cells=first.cells,
        model=model,
        method=method,
        strings=count,
        seed=seed,
        history=run.energy[:, 0].cpu().numpy(),
        iterates=iterates,
        mean_string=None if origin is None else _mean_string(problem, origin, draw),
        frame=first.frame,
        names=_names(sample),
        momenta=on_all(momenta, controls, len(x)),
        distances=lengths,
        varifold_width=varifold_width,
        align=align,
    )
    if abs(bias := result.relative_size - 1) > _NOTABLE_BIAS:
        message = f"the mean is {abs(bias):.1%} {'larger' if bias > 0 else 'smaller'} than the shapes are on average"
        remedy = "--align similarity keeps their size, and a narrower kernel keeps it better"
        warnings.warn(f"{message}; {remedy}", InputWarning, stacklevel=3)
    return result


def _sample(shapes: list[Shape], align: Alignment, landmarks: bool | None) -> tuple[list[Shape], bool]:
    """The aligned shapes, and whether their points correspond."""
    for shape in shapes if landmarks else ():
        Comparison.of(shapes[0], shape, landmarks=True)
    if landmarks is not False and have_same_points(shapes):
        as_landmarks = aligned(shapes, align, correspond=True)
        if landmarks or correspond(as_landmarks):
            return as_landmarks, True
        message = "like-numbered points of the shapes lie far apart, so they are not taken to correspond"
        if not len(shapes[0].cells):  # the vertices of meshes seldom do
            warnings.warn(f"{message}; if they do, give --align rigid or --landmarks", InputWarning, stacklevel=4)
    elif landmarks is None and any(not len(shape.cells) and shape.weights is None for shape in shapes):
        warnings.warn(
            "the shapes differ in their numbers of points, so they are taken as clouds", InputWarning, stacklevel=4
        )
    return aligned(shapes, align, correspond=False), False


def _first_template(sample: list[Shape], are_landmarks: bool, start: ShapeLike | None, keeps_size: bool) -> Shape:
    first = sample[0]
    if not are_landmarks:
        return medoid(sample) if start is None else as_shape(start, "start").in_frame(first.frame)
    average = np.mean([shape.points for shape in sample], 0)
    if keeps_size:  # an average is a little smaller than its shapes
        average = average.mean(0) + (average - average.mean(0)) * size_of(first.points) / size_of(average)
    return first.moved_to(average if start is None else corresponding(start, "start", first))


def _of_controls(
    comparisons: Sequence[Comparison], width: float, template: Interpolation, kernel: GaussianKernel, count: int
) -> Distance:
    """Each subject's distance for each of its strings, as a function of the template's control points."""
    distances = []
    for comparison in comparisons:
        points, distance = comparison.distance(width, template.points.device)
        own = template if torch.equal(points, template.points) else Interpolation(points, template.controls, kernel)
        distances += [own.composed(distance)] * count
    return EachDistance(distances)


def _mean_string(problem: TemplateProblem, source: np.ndarray, draw: Tensor | None) -> np.ndarray:
    """(T+1, N, d): the source carried by the average of the optimal velocity fields."""
    trace = problem.match(as_tensor(source, problem.matches.source.device), draw, afresh=True)[0]
    centres, momenta = (rows.transpose(0, 1).flatten(1, 2).cpu().numpy() for rows in (trace.centres, trace.momenta))
    return np.stack([source, *KernelFlow(centres, momenta / len(problem.strings), problem.kernel.width).path(source)])


def _names(shapes: Sequence[Shape]) -> tuple[str, ...]:
    """The files' own names if they differ. The shapes of one file are numbered from 1."""
    names = [shape.name for shape in shapes]
    stems = [PurePath(name).stem for name in names]
    names = stems if len(set(stems)) == len(set(names)) else names
    numbers = {name: itertools.count(1) for name, total in Counter(names).items() if total > 1}
    return tuple(f"{name}_{next(numbers[name])}" if name in numbers else name for name in names)
