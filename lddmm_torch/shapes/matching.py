"""Matching landmarks, curves and surfaces."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.aliases import aliases
from lddmm_torch.errors import InputError, InputWarning, RegistrationError
from lddmm_torch.io.memory import require_memory
from lddmm_torch.shapes.aiming import aimed, geodesics
from lddmm_torch.shapes.comparison import Comparison, joint_distance, widths_in_turn
from lddmm_torch.shapes.controls import Interpolation, carried, control_points, on_all
from lddmm_torch.shapes.inputs import ShapeLike, as_pair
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
from lddmm_torch.shapes.result import ShapeMatch
from lddmm_torch.shapes.shooting import ShootingFlow
from lddmm_torch.shapes.solver import Solver, initial_momenta
from lddmm_torch.strings.evolve import Evolution
from lddmm_torch.strings.methods import Method

# EM's prior lets the drift move a point by about one unit. Noise much larger would be left to explain the match.
_MOST_DEFAULT_EM_NOISE = 0.25


@aliases(lam="lambda_")
def match_shapes(
    source: ShapeLike | Sequence[ShapeLike],
    target: ShapeLike | Sequence[ShapeLike],
    *,
    method: Method | None = None,
    strings: int | None = None,
    noise: float | None = None,
    noise_spacing: float | None = None,
    kernel_width: float | None = None,
    lambda_: float | None = None,
    time_steps: int = TIME_STEPS,
    seed: int = 0,
    iterations: int | None = None,
    symmetric: bool = False,
    shooting: bool = False,
    landmarks: bool = False,
    varifold_width: float | None = None,
    reparametrise_every: int = 0,
    device: str | torch.device = "cpu",
) -> ShapeMatch:
    """Deform one shape on to another, by minimising the energy ½∫|u|² dt + D/λ² over the velocity u.

    For landmarks q with targets y, the mismatch is D = ½ Σ |q_i(1) − y_i|². Two curves or two surfaces are compared
    as varifolds instead, and two clouds of unequal size as measures. Neither needs a correspondence.

    Lengths are in the units of the points. Their defaults are shares of the size, which is the root mean square
    distance of all points from their centroid.

    Args:
        source: The shape that moves: a file, a `Mesh`, a `PointCloud`, or an array of shape (N, d) with d = 2 or 3.
            A list of those is several objects, which one deformation takes to those of the target in turn.
        target: The shape that it is deformed on to, in any of those forms.
        method: One of "beg", "zero-temperature", "finite-temperature" and "em". The default is Beg's deterministic
            method, unless `noise` is above zero or `strings` is above one; then it is "zero-temperature".
        strings: The number M of noise paths. The default is 8, or 16 for EM, which draws M at each iteration.
        noise: The standard deviation, along each axis, of the displacement that noise alone gives a point by t = 1.
            The default is 0.05 of the size.
        noise_spacing: The distance between the centres of the noise fields. The default is 0.6 of the size.
        kernel_width: The length R in the kernel exp(−|x − y|² / 2R²). The default is 0.4 of the size.
        lambda_: The λ of the energy, which has no unit. The default is 0.1, times √(N/100) above 100 points.
        time_steps: The number T of steps from t = 0 to t = 1.
        seed: The number that names the noise paths.
        iterations: The most iterations to take. The methods that draw fresh noise take all of them.
        symmetric: Whether the strings may start off the source, at the same cost as a miss of the target.
        shooting: Whether to seek only the initial momentum, and follow EPDiff from it.
        landmarks: Whether to insist on matching points one to one, also the vertices of two meshes.
        varifold_width: The size of the smallest detail of curves, surfaces or clouds that is matched.
        reparametrise_every: The number of iterations between resamplings of time to constant speed, or 0 for none.
        device: Where to compute: "cpu", "cuda" or "cuda:N".
    """
    check_counts(seed=seed, iterations=iterations, reparametrise_every=reparametrise_every)
    method = choose_method(method, noise, strings)
    count = strings or {"beg": 1, "em": 16}.get(method, 8)
    first, second = as_pair(source, target)
    size = size_of(np.concatenate([first.points, second.points]))
    check_lengths(size, varifold_width=varifold_width)
    model = ShapeModel.suiting(
        [first.points, second.points],
        kernel_width=kernel_width,
        lambda_=lambda_,
        noise=noise,
        noise_spacing=noise_spacing,
        time_steps=time_steps,
    )
    if method == "beg":
        if noise or count > 1:
            warnings.warn("method beg has no noise, so all its strings are the same", InputWarning, stacklevel=2)
        model = replace(model, noise=0.0)
    elif method == "em" and noise is None:
        model = replace(model, noise=min(model.noise, _MOST_DEFAULT_EM_NOISE))
    require_memory(6 * count * (time_steps + 1) * first.points.nbytes, f"{first.name}: keeping {count} strings")

    where = shape_device(device)
    comparisons = [Comparison.of(*pair, landmarks) for pair in zip(first.objects, second.objects, strict=True)]
    unordered = [each for each in comparisons if each.kind != "landmarks"]
    if unordered and symmetric:
        raise InputError(f"{first.name}: symmetric matching needs points that correspond; match them as landmarks")
    if varifold_width is not None and not unordered:
        raise InputError(f"{first.name} and {second.name} are matched as landmarks, which have no varifold width")
    varifold_width = varifold_width or max((each.default_width for each in unordered), default=None)
    has_cloud = any(each.kind == "measures" for each in comparisons)
    controls = control_points(first.points, model.kernel_width, first.name) if has_cloud else None
    x, both = as_tensor(first.points, where), as_tensor(np.concatenate([first.points, second.points]), where)
    moving = x if controls is None else x[controls]
    flow = ShootingFlow(model.epdiff(both), moving) if shooting else model.string_flow(both)

    def problem_at(width: float) -> ShapeProblem:
        points, distance = joint_distance(comparisons, width, where)
        distance = distance if controls is None else Interpolation(points, moving, flow.kernel).composed(distance)
        return ShapeProblem(flow, moving, distance, model.lambda_, seed, symmetric)

    coarse = (
        [problem_at(width) for width in widths_in_turn(comparisons, varifold_width, size)] if varifold_width else []
    )
    solver = Solver(problem_at(varifold_width or size), method, iterations, reparametrise_every, coarse)
    runs = solver.run(count)
    final = _final_strings(solver, runs, count, None if controls is None else x)
    if method == "beg" and not shooting:
        ends = final["strings"][0, [0, -1]]
        start, end = as_tensor(ends if controls is None else ends[:, controls], where)
        estimate = as_tensor(final["initial_momenta"][:1], where)
        momentum = aimed(geodesics(model.epdiff(both), start), start, end, estimate, iterations)
        final["initial_momenta"] = momentum.cpu().numpy().repeat(count, axis=0)
    final |= {name: on_all(final[name], controls, len(x)) for name in ("momenta", "initial_momenta")}
    return ShapeMatch(
        source=first,
        target=second,
        model=model,
        method=method,
        seed=seed,
        symmetric=symmetric,
        shooting=shooting,
        varifold_width=varifold_width,
        compared_as=tuple(each.kind for each in comparisons),
        controls=controls,
        **final,
        **_course(runs),
    )


def _final_strings(solver: Solver, runs: list[Evolution], count: int, points: Tensor | None) -> dict[str, Any]:
    """The strings of the problem's own points, or of those that they carry."""
    problem = solver.problem
    state = torch.cat([run.state for run in runs]).expand(count, -1, -1, -1)
    parts = []
    for batch in solver.batches(count):
        own = state[batch.start : batch.stop]
        noise = None if solver.method == "beg" else problem.draw_noise(batch, runs[0].next_draw)
        trace = problem.trace(own, noise)
        first = initial_momenta(problem, own, trace, noise if solver.method == "zero-temperature" else None)
        strings = (
            trace.positions
            if points is None
            else carried(points, trace, problem.flow.kernel, problem.flow.noise, noise)
        )
        parts.append((strings, trace.momenta, first, trace.kinetic, problem.mismatch(own, trace)[0]))
    arrays = [torch.cat(column).cpu().numpy() for column in zip(*parts, strict=True)]
    if not all(np.isfinite(array).all() for array in arrays):
        raise RegistrationError("the flow diverged: take more time steps, less noise or a larger lambda")
    return dict(zip(("strings", "momenta", "initial_momenta", "kinetic", "mismatch"), arrays, strict=True))


def _course(runs: list[Evolution]) -> dict[str, Any]:
    longest = max(len(run.energy) for run in runs)
    energies = [np.pad(run.energy.cpu().numpy(), [(0, longest - len(run.energy)), (0, 0)], "edge") for run in runs]
    verdicts = [bool(run.converged.all()) for run in runs if run.converged is not None]
    course = {"history": np.hstack(energies).mean(axis=1), "converged": all(verdicts) if verdicts else None}
    for name in ("effective_sample_size", "tempering"):
        if (values := getattr(runs[0], name)) is not None:
            course[name] = float(values[longest // 2 :].mean())
    return course
