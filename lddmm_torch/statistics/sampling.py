"""Sampling random shapes and images by stochastic EPDiff."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.errors import InputError, RegistrationError
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images import as_image
from lddmm_torch.io.memory import require_memory
from lddmm_torch.shapes.inputs import ShapeLike, as_shape, corresponding
from lddmm_torch.shapes.model import TIME_STEPS, ShapeModel, as_tensor, check_counts, check_lengths
from lddmm_torch.statistics.simulators import (
    LandmarkSimulator,
    extent_of,
    image_simulator,
    image_tensor,
    tensor_image,
)

ImageLike = str | os.PathLike[str] | Image


def _check(samples: int, seed: int, momentum: Any, kernel_width: float | None) -> None:
    check_counts(samples=samples, seed=seed)
    if momentum is not None and kernel_width is None:
        raise InputError("a momentum means nothing without its kernel: give the kernel width too")


def _finite(batch: Tensor) -> Tensor:
    if not batch.isfinite().all():
        raise RegistrationError("the flow diverged: take more time steps, or less momentum or noise")
    return batch


def sample_shapes(
    template: ShapeLike,
    *,
    samples: int = 16,
    momentum: ShapeLike | None = None,
    noise: float | None = None,
    noise_spacing: float | None = None,
    kernel_width: float | None = None,
    time_steps: int = TIME_STEPS,
    seed: int = 0,
) -> np.ndarray:
    """Shapes (samples, N, d) shot from a template by stochastic EPDiff. `ShapeModel` describes the lengths.

    Args:
        momentum: p(0), of shape (N, d). Without one, only the noise moves the points; with noise=0, only it does.
    """
    _check(samples, seed, momentum, kernel_width)
    shape = as_shape(template, "template")
    require_memory(2 * samples * shape.points.nbytes, f"{shape.name}: keeping {samples} samples")
    model = ShapeModel.suiting(
        [shape.points], kernel_width=kernel_width, noise=noise, noise_spacing=noise_spacing, time_steps=time_steps
    )
    push = None if momentum is None else corresponding(momentum, "momentum", shape)
    amplitude = torch.tensor(model.noise, dtype=torch.float64)
    simulator = LandmarkSimulator(model, shape.points, push, seed)
    batches = simulator.ends(as_tensor(shape.points), amplitude, model.kernel_width, range(samples))
    return _finite(torch.cat(list(batches))).numpy()


def default_image_noise(image: Image) -> float:
    return extent_of(image.grid) / 100


def sample_images(
    template: ImageLike,
    *,
    samples: int = 16,
    momentum: ImageLike | None = None,
    noise: float | None = None,
    noise_spacing: float | None = None,
    kernel_width: float | None = None,
    time_steps: int = TIME_STEPS,
    seed: int = 0,
) -> Iterator[Image]:
    """Images shot from a template by stochastic EPDiff, made as they are asked for. Lengths are in world units.

    Args:
        momentum: an image on the template's grid, with one channel for each array axis.
        noise: the standard deviation of a voxel's displacement along each axis; 1% of the longest side by default.
        noise_spacing: between the control points of the B-spline noise; an eighth of the longest side by default.
    """
    _check(samples, seed, momentum, kernel_width)
    check_lengths(noise=noise, kernel_width=kernel_width)
    image = as_image(template, name="template")
    push = None if momentum is None else as_image(momentum, name="momentum")
    simulator = image_simulator(image, push, noise_spacing, time_steps, seed)
    amplitude = torch.tensor(float(default_image_noise(image) if noise is None else noise))
    batches = simulator.ends(image_tensor(image), amplitude, kernel_width or 1.0, range(samples))
    return (tensor_image(one, image, "sample") for batch in batches for one in _finite(batch))
