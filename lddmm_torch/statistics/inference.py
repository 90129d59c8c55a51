"""Inferring the template, kernel width and noise amplitudes behind a sample of shapes or images."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import torch

from lddmm_torch.errors import InputError, RegistrationError
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.files import as_image, write_image
from lddmm_torch.io.output import result_directory, write_record
from lddmm_torch.io.points.point_file import Frame
from lddmm_torch.shapes.inputs import NO_CELLS, ShapeLike, as_sample, corresponding, write_shape
from lddmm_torch.shapes.model import TIME_STEPS, ShapeModel, as_tensor, check_counts, check_lengths
from lddmm_torch.shapes.result import ReadOnlyArrays
from lddmm_torch.statistics.moments import MomentFit, Parameters
from lddmm_torch.statistics.sampling import ImageLike
from lddmm_torch.statistics.simulators import (
    LandmarkSimulator,
    check_same_grid,
    extent_of,
    image_simulator,
    image_tensor,
    tensor_image,
)

FORMAT, FORMAT_VERSION = "lddmm-infer", 1
_LARGEST_RELATIVE_ERROR = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Inference(ReadOnlyArrays):
    """The parameters of stochastic EPDiff that reproduce a sample's means and variances.

    Lengths are in the units of the points, or in the images' world units.

    Attributes:
        template: The points (N, d) or the image that the sample was shot from.
        noise: The standard deviation of what noise alone displaces along each axis, or None if the data cannot tell.
        kernel_width: The length R in the kernel exp(−|x − y|² / 2R²), or None if the data cannot tell.
        standard_errors: The error of each inferred length, by its name. It counts sampling, and not a wrong model.
        unidentifiable: For each parameter that the data cannot tell, the reason.
        local_noise: If it was asked for, the amplitude of each noise field, with NaN where the data cannot tell.
        noise_centres: The positions of those fields, of shape (*local_noise.shape, d).
        noise_spacing: The distance between the fields.
        observations: The number of shapes or images in the sample.
        frame: The frame that a template of points is in, such as "ras" or "lps", or None if no file states one.
    """

    template: np.ndarray | Image
    noise: float | None
    kernel_width: float | None
    standard_errors: Mapping[str, float]
    unidentifiable: Mapping[str, str]
    local_noise: np.ndarray | None
    noise_centres: np.ndarray
    noise_spacing: float
    observations: int
    frame: Frame | None = None

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that `lddmm infer` writes. An earlier result in it is replaced only with `overwrite`."""
        with result_directory(folder, overwrite=overwrite) as staging:
            if isinstance(self.template, Image):
                write_image(self.template, staging / "template.nii.gz")
            else:
                write_shape(self.template, NO_CELLS, self.frame, staging / "template")
            names = ["observations", "noise", "noise_spacing", "kernel_width", "standard_errors", "unidentifiable"]
            names += [] if self.local_noise is None else ["local_noise", "noise_centres"]
            write_record(staging, FORMAT, FORMAT_VERSION, {name: getattr(self, name) for name in names})


def _check(observations: int, name: str, simulations: int) -> None:
    if observations < 3:
        raise InputError(f"{name}: inference needs at least 3 observations, not {observations}")
    check_counts(simulations=simulations)
    if simulations < 2:
        raise InputError("a variance needs at least 2 simulations")


def _infer(
    fit: MomentFit, start: Parameters, *, width_given: bool, has_momentum: bool, local: bool, rounds: int
) -> tuple[torch.Tensor, dict[str, Any]]:
    reasons = {}
    if not width_given and not has_momentum:
        reasons["kernel_width"] = "with no initial momentum there is no drift, so the kernel leaves no trace"
    elif not width_given and fit.free_template:
        reasons["kernel_width"] = (
            "another template gives the same mean for any width; give the template or the width"
            f" (this template is for a width of {start.kernel_width:.4g})"
        )
    free_width = not width_given and not reasons
    found, errors = fit.solve(start, free_width=free_width, rounds=rounds)
    if not found.template.isfinite().all():
        raise RegistrationError("the simulations diverged: take more time steps or a smaller momentum")
    values = {"noise": found.noise, "kernel_width": found.kernel_width}
    relative = dict(zip(values, errors.tolist(), strict=False))
    if not fit.variance.any():
        values["noise"] = relative["noise"] = 0.0
    for name, error in relative.items():
        if not error <= _LARGEST_RELATIVE_ERROR:
            weak = f"its standard error is {error:.0%} of its estimate, {values[name]:.3g}"
            reasons[name] = weak if math.isfinite(error) else "the moments do not depend on it"
    return found.template, {
        **{name: None if name in reasons else value for name, value in values.items()},
        "standard_errors": MappingProxyType(
            {k: error * values[k] for k, error in relative.items() if k not in reasons}
        ),
        "unidentifiable": MappingProxyType(reasons),
        "local_noise": fit.local_noise(found) if local else None,
        "noise_centres": fit.simulator.centres,
        "observations": len(fit.observed),
    }


def infer_from_shapes(
    shapes: ShapeLike | Sequence[ShapeLike],
    *,
    template: ShapeLike | None = None,
    momentum: ShapeLike | None = None,
    kernel_width: float | None = None,
    noise_spacing: float | None = None,
    local_noise: bool = False,
    simulations: int = 512,
    time_steps: int = TIME_STEPS,
    seed: int = 0,
) -> Inference:
    """Infer the arguments of `sample_shapes` that would give a sample, by the method of moments.

    The mean and variance of every coordinate are fitted to those of simulated shapes. A parameter that is given is
    held fixed. The arguments that are not listed here are those of `sample_shapes`, in the units of the points.

    Args:
        shapes: At least three shapes whose points correspond, as files, meshes or arrays (N, d) or (n, N, d).
        template: The shape (N, d) that they were shot from, if it is known.
        momentum: The initial momentum p(0), of shape (N, d), which is zero by default. The kernel width can be
            inferred only if both this and the template are given.
        local_noise: Whether to infer an amplitude for each noise field too.
        simulations: The number of simulated shapes from which the model's moments are taken.
    """
    check_counts(seed=seed)
    sample, first = as_sample(shapes)
    _check(len(sample), first.name, simulations)
    start = sample.mean(axis=0) if template is None else corresponding(template, "template", first)
    push = None if momentum is None else corresponding(momentum, "momentum", first)
    model = ShapeModel.suiting([start], kernel_width=kernel_width, noise_spacing=noise_spacing, time_steps=time_steps)
    simulator = LandmarkSimulator(model, start, push, seed)
    fit = MomentFit(as_tensor(sample), simulator, simulations, free_template=template is None, are_images=False)
    guess = Parameters(as_tensor(start), math.sqrt(fit.variance.mean()), model.kernel_width)
    given = {"width_given": kernel_width is not None, "has_momentum": push is not None and bool(push.any())}
    points, found = _infer(fit, guess, local=local_noise, rounds=30, **given)
    return Inference(template=points.numpy(), noise_spacing=model.noise_spacing, frame=first.frame, **found)


def infer_from_images(
    images: Sequence[ImageLike],
    *,
    template: ImageLike | None = None,
    momentum: ImageLike | None = None,
    kernel_width: float | None = None,
    noise_spacing: float | None = None,
    local_noise: bool = False,
    simulations: int = 128,
    time_steps: int = TIME_STEPS,
    seed: int = 0,
) -> Inference:
    """Infer the arguments of `sample_images` that would give a sample, by the method of moments.

    The mean and variance of every voxel are fitted to those of simulated images, so the images must share one grid and
    one scale of intensity. The arguments are those of `infer_from_shapes`, with images in place of points and with
    lengths in world units.
    """
    sample = [as_image(image, name=f"image {number}") for number, image in enumerate(images, 1)]
    _check(len(sample), sample[0].name if sample else "images", simulations)
    first, known = sample[0], None if template is None else as_image(template, name="template")
    check_lengths(extent_of(first.grid), kernel_width=kernel_width)
    for image in sample if known is None else [*sample, known]:
        check_same_grid(first, image)
        if image.array.shape != first.array.shape:
            raise InputError(f"{image.name}: has other channels than {first.name}")
    push = None if momentum is None else as_image(momentum, name="momentum")
    simulator = replace(image_simulator(first, push, noise_spacing, time_steps, seed), centred=True)
    observed = torch.stack([image_tensor(image) for image in sample])
    fit = MomentFit(observed, simulator, simulations, free_template=known is None, are_images=True)
    # Small displacements of size σ give a voxel the variance σ²|∇I|².
    slopes = sum(float((fit.mean.diff(dim=1 + a) / h).square().sum()) for a, h in enumerate(first.grid.spacing))
    extent = extent_of(first.grid)
    noise = min(math.sqrt(float(fit.variance.sum()) / (slopes or 1)), extent / 20)
    guess = Parameters(fit.mean if known is None else image_tensor(known), noise, kernel_width or extent / 10)
    given = {"width_given": kernel_width is not None, "has_momentum": push is not None and bool(push.array.any())}
    voxels, found = _infer(fit, guess, local=local_noise, rounds=8, **given)
    return Inference(template=tensor_image(voxels, first, "template"), noise_spacing=simulator.noise_spacing, **found)
