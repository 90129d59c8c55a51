"""Sampling random shapes and images by stochastic EPDiff."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lddmm_torch.errors import InputError, RegistrationError
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.prepare.inputs import image_of
from lddmm_torch.io.images.files import as_image
from lddmm_torch.io.memory import require_memory
from lddmm_torch.nn.noise import NoiseField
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
    """Shoot random shapes from a template by stochastic EPDiff, and return them in an array (samples, N, d).

    Each follows dq_i = v(q_i) and dp_i = −Dv(q_i)ᵀ p_i to t = 1, where v = u dt + Σ σ_l ∘ dW_l, under a noise path of
    its own. The arguments that are not listed here are those of `match_shapes`, in the units of the points.

    Args:
        template: A file, a `Mesh`, or an array of shape (N, d).
        samples: The number of shapes to draw.
        momentum: The initial momentum p(0), of shape (N, d), which needs its `kernel_width`. Without it only the
            noise moves the points, and with `noise=0` they follow a geodesic.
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
    template: ImageLike | ArrayLike,
    *,
    samples: int = 16,
    momentum: ImageLike | ArrayLike | None = None,
    noise: float | NoiseField | None = None,
    noise_spacing: float | None = None,
    kernel_width: float | None = None,
    spacing: ArrayLike = 1.0,
    time_steps: int = TIME_STEPS,
    seed: int = 0,
) -> Iterator[Image]:
    """Shoot random images from a template by stochastic EPDiff, and yield each as it is asked for.

    An image is template ∘ φ⁻¹ on the template's grid, where φ is the flow of u dt + Σ σ_l ∘ dW_l at t = 1. Lengths
    are in the image's world units, such as mm. The arguments that are not listed here are those of `sample_shapes`.

    Args:
        template: An image, its file, or an array or tensor of shape (*spatial) or (1, channels, *spatial).
        momentum: The initial momentum, as an image on the template's grid with one channel for each array axis.
            An array has the shape (1, d, *spatial), (d, *spatial) or (*spatial, d).
        noise: The standard deviation of a voxel's displacement along each axis. The default is 1% of the longest side.
            It may also be an `nn.NoiseField` on a grid of the template's shape.
        noise_spacing: The distance between the control points of the B-spline noise. The default is an eighth of
            the longest side.
        spacing: Of the voxels, if the template is an array.
    """
    _check(samples, seed, momentum, kernel_width)
    image = image_of(template, "template", spacing)
    field, size = (noise, 1.0) if isinstance(noise, NoiseField) else (None, noise)
    check_lengths(extent_of(image.grid), noise=size, kernel_width=kernel_width)
    if field is not None and noise_spacing is not None:
        raise InputError("noise_spacing has no effect when noise is a module: give only one of them")
    if field is not None and field.grid.shape != image.grid.shape:
        raise InputError(f"the noise has a grid of shape {field.grid.shape}, but the template {image.grid.shape}")
    simulator = image_simulator(image, _momentum(momentum, image), noise_spacing, time_steps, seed)
    amplitude = torch.tensor(float(default_image_noise(image) if size is None else size))
    batches = replace(simulator, field=field).ends(image_tensor(image), amplitude, kernel_width or 1.0, range(samples))
    return (tensor_image(one, image, "sample") for batch in batches for one in _finite(batch))


def _momentum(source: Any, template: Image) -> Image | None:
    if source is None or not isinstance(source, np.ndarray | Tensor):
        return None if source is None else as_image(source, name="momentum")
    array, grid = source.detach().cpu().numpy() if isinstance(source, Tensor) else source, template.grid
    if array.shape in ((grid.ndim, *grid.shape), (1, grid.ndim, *grid.shape)):
        array = np.moveaxis(array.reshape(-1, *grid.shape), 0, -1)
    return Image(array, grid, "momentum")
