"""Random shapes and images: the ends of stochastic EPDiff from a template, under numbered noise paths."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.nn import advection, epdiff, fields, kernels
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.nn.noise import BSplineNoise, NoiseField
from lddmm_torch.shapes.kernel import GaussianKernel
from lddmm_torch.shapes.model import ShapeModel, as_tensor, batches, check_counts, check_lengths

_MOST_ELEMENTS = 2**22  # of one batch's flows


class Simulator(Protocol):
    """The same path numbers give the same Brownian paths, whatever the parameters."""

    @property
    def centres(self) -> np.ndarray:
        """(*nodes, d), of the noise fields."""

    def ends(self, template: Tensor, amplitudes: Tensor, kernel_width: float, paths: range) -> Iterator[Tensor]:
        """Batches (B, *template.shape), for one amplitude or one for each node, and a kernel width."""


class LandmarkSimulator:
    """Templates and momenta are (N, d). The noise fields cover `around` and stay there."""

    def __init__(self, model: ShapeModel, around: np.ndarray, momentum: np.ndarray | None, seed: int) -> None:
        self.equation, self.seed = model.epdiff(as_tensor(around)), seed
        self.momentum = None if momentum is None else as_tensor(momentum)

    @property
    def centres(self) -> np.ndarray:
        return self.equation.noise.lattice.nodes().numpy()

    def ends(self, template: Tensor, amplitudes: Tensor, kernel_width: float, paths: range) -> Iterator[Tensor]:
        noise = replace(self.equation.noise, amplitude=amplitudes)
        equation = replace(self.equation, kernel=GaussianKernel(kernel_width), noise=noise)
        for batch in batches(paths, _MOST_ELEMENTS // (equation.time_steps * max(template.numel(), self.centres.size))):
            increments = noise.draw(self.seed, batch, 0, equation.time_steps)
            q = template.expand(len(batch), -1, -1)
            if self.momentum is not None:
                yield equation.shoot(q, self.momentum.expand_as(q), increments)[0].positions[:, -1]
                continue
            for increment in increments.unbind(1):  # with no momentum, no kernel need be summed
                q = q + noise.displacement(increment, q + noise.displacement(increment, q) / 2)
            yield q


@dataclass(frozen=True)
class ImageSimulator:
    """Templates are (C, *grid.shape) and momenta (d, *grid.shape), with components along the array's axes.

    Attributes:
        field: a user's noise, which has its own amplitudes.
        centred: whether the paths lose their mean, so that their luck does not move the mean of the images.
    """

    grid: Grid
    noise_spacing: float
    time_steps: int
    momentum: Tensor | None
    seed: int
    field: NoiseField | None = None
    centred: bool = False

    @property
    def controls(self) -> list[int]:
        extents = (np.array(self.grid.shape) - 1) * self.grid.spacing
        counts = [round(extent / self.noise_spacing) + 1 for extent in extents.tolist()]
        return [min(max(count, 2), max(voxels, 2)) for count, voxels in zip(counts, self.grid.shape, strict=True)]

    @property
    def centres(self) -> np.ndarray:
        steps = (np.array(self.grid.shape) - 1) / (np.array(self.controls) - 1)
        return self.grid.to_world(np.moveaxis(np.indices(self.controls), 0, -1) * steps)

    def ends(self, template: Tensor, amplitudes: Tensor, kernel_width: float, paths: range) -> Iterator[Tensor]:
        spacing, steps = self.grid.spacing.tolist(), self.time_steps
        field = self.field or BSplineNoise(self.grid, amplitude=amplitudes.float(), controls=self.controls)
        kernel = kernels.GaussianKernel(kernel_width, spacing=spacing)
        groups = batches(paths, _MOST_ELEMENTS // (steps * self.grid.ndim * math.prod(self.grid.shape)))
        draws: Iterable[Tensor] = (field.draw([BrownianPath(self.seed, n) for n in group], steps) for group in groups)
        if self.centred:
            drawn = torch.cat(list(draws))
            draws = (drawn - drawn.mean(0)).split(len(groups[0]))
        for increments in draws:
            noise = field(increments).detach().cpu().float()
            if self.momentum is None:
                back = advection.displace(fields.to_lanes(noise, spacing), spacing, backwards=True)
            else:
                momenta = self.momentum.expand(len(noise), *self.momentum.shape)
                back = epdiff.shoot_soundly(momenta, kernel, spacing, steps, noise, constants.ENERGY_DRIFT).displacement
            yield fields.sample(template.float()[None], back, spacing)


def image_tensor(image: Image) -> Tensor:
    """(C, *grid.shape) in float32."""
    tensor = torch.from_numpy(np.array(image.channels_first, dtype=np.float32, order="C"))
    if not tensor.isfinite().all():
        raise InputError(f"{image.name}: holds values that are not finite")
    return tensor


def tensor_image(tensor: Tensor, like: Image, name: str) -> Image:
    return Image(tensor.float().movedim(0, -1).numpy().reshape(like.array.shape), like.grid, name)


def check_same_grid(first: Image, second: Image) -> None:
    if not first.grid.matches(second.grid):
        raise InputError(f"{second.name}: lies on another grid than {first.name}")


def extent_of(grid: Grid) -> float:
    """The longest side of the grid."""
    return float((np.maximum(np.array(grid.shape) - 1, 1) * grid.spacing).max())


def image_simulator(
    like: Image, momentum: Image | None, noise_spacing: float | None, time_steps: int, seed: int
) -> ImageSimulator:
    """By default there are nine noise fields along the longest side."""
    check_lengths(noise_spacing=noise_spacing)
    check_counts(time_steps=time_steps, seed=seed)
    if momentum is not None:
        check_same_grid(like, momentum)
        if (channels := len(momentum.channels_first)) != like.grid.ndim:
            raise InputError(f"{momentum.name}: a momentum has {like.grid.ndim} channels, one an axis, not {channels}")
    tensor = None if momentum is None else image_tensor(momentum)
    return ImageSimulator(like.grid, noise_spacing or extent_of(like.grid) / 8, time_steps, tensor, seed)
