"""The numbers that define a model of shapes, their checks, and their defaults from the data's size."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.aliases import Alias, aliases
from lddmm_torch.errors import InputError
from lddmm_torch.ops.devices import choose_device
from lddmm_torch.shapes.flow import StringFlow
from lddmm_torch.shapes.kernel import GaussianKernel
from lddmm_torch.shapes.noise import PointNoise
from lddmm_torch.shapes.shooting import EPDiff
from lddmm_torch.strings.methods import METHODS, Method, default_method

TIME_STEPS = 16
_MOST = {"time_steps": 10_000, "iterations": 1_000_000, "simulations": 1_000_000}  # more would never end
_WIDEST_RATIO = 1e9  # of a length to the data's size; beyond it, rounding decides the result


def check_lengths(size: float | None = None, **lengths: float | None) -> None:
    """Each is None or a positive number, in proportion to the `size` of the data. `noise` may also be zero."""
    for name, value in lengths.items():
        if value is None or (name == "noise" and value == 0):
            continue
        words = name.replace("_", " ").strip()
        if not isinstance(value, numbers.Real) or not 1e-30 < float(value) < 1e30:
            raise InputError(f"{words} must be {'zero or ' * (name == 'noise')}a positive number, not {value}")
        least, most = (0, math.inf) if size is None else (size / _WIDEST_RATIO, size * _WIDEST_RATIO)
        if not least * (name != "noise") <= float(value) <= most:
            raise InputError(f"{words} must be from {least:.2g} to {most:.2g}, not {value}")


def check_counts(**counts: int | None) -> None:
    """Each is None or a whole number from one; `seed` and `reparametrise_every` may also be zero."""
    for name, value in counts.items():
        least, words = 0 if name in ("seed", "reparametrise_every") else 1, name.replace("_", " ")
        if value is not None and (not isinstance(value, numbers.Integral) or value < least):
            raise InputError(f"{words} must be a whole number of at least {least}, not {value}")
        if value is not None and value > _MOST.get(name, math.inf):
            raise InputError(f"{words} must be at most {_MOST[name]}, not {value}")


def choose_method(method: Method | None, noise: float | None, strings: int | None) -> Method:
    """The method that is named, or else the one that the noise and the number of strings imply."""
    check_counts(strings=strings)
    check_lengths(noise=noise)
    if method is not None and method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    return method or default_method(noise, strings)


def size_of(points: np.ndarray) -> float:
    """The RMS distance of points (..., d) from their centroid, or 1 if they coincide."""
    flat = points.reshape(-1, points.shape[-1])
    return float(np.sqrt((flat - flat[0]).var(axis=0).sum())) or 1.0


def default_lambda(points: int) -> float:
    """D is a sum over points, so with one λ denser samples of a shape would be matched ever more tightly."""
    return 0.1 * math.sqrt(max(1, points / 100))


@aliases(lam="lambda_")
@dataclass(frozen=True, kw_only=True)
class ShapeModel:
    """The numbers that define the energy and the noise. Lengths are in the units of the points.

    Attributes:
        kernel_width: The length R in the kernel exp(−|x − y|² / 2R²).
        lambda_: The λ of the energy ½∫|u|² dt + D/λ². It has no unit, and a smaller one matches more tightly.
        noise: The standard deviation, along each axis, of the displacement that noise alone gives a point by t = 1.
        noise_spacing: The distance between the noise fields' centres. Points closer than this shake together.
        time_steps: The number T of steps from t = 0 to t = 1.
    """

    kernel_width: float
    lambda_: float
    noise: float
    noise_spacing: float
    time_steps: int

    lam = Alias("lambda_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    @classmethod
    @aliases(lam="lambda_")
    def suiting(
        cls,
        shapes: Sequence[np.ndarray],
        *,
        kernel_width: float | None = None,
        lambda_: float | None = None,
        noise: float | None = None,
        noise_spacing: float | None = None,
        time_steps: int = TIME_STEPS,
    ) -> Self:
        """The model with these numbers, and the rest from the size of the (N, d) shapes together."""
        size = size_of(np.concatenate(shapes))
        check_lengths(size, kernel_width=kernel_width, noise=noise)
        check_lengths(noise_spacing=noise_spacing)
        check_lengths(1.0, lambda_=lambda_)
        check_counts(time_steps=time_steps)
        return cls(
            kernel_width=float(kernel_width or 0.4 * size),
            lambda_=float(lambda_ or default_lambda(len(shapes[0]))),
            noise=float(0.05 * size if noise is None else noise),
            noise_spacing=float(noise_spacing or 0.6 * size),
            time_steps=int(time_steps),
        )

    def noise_over(self, points: Tensor) -> PointNoise:
        return PointNoise.covering(points.flatten(0, -2), self.noise, self.noise_spacing)

    def string_flow(self, points: Tensor) -> StringFlow:
        """The flow, with noise fields that cover the points (..., d)."""
        return StringFlow(GaussianKernel(self.kernel_width), self.noise_over(points), self.time_steps)

    def epdiff(self, points: Tensor) -> EPDiff:
        return EPDiff(GaussianKernel(self.kernel_width), self.noise_over(points), self.time_steps)


def batches(strings: range, size: int) -> list[range]:
    """The strings in groups of `size`, or singly if that is zero."""
    return [strings[first : first + max(1, size)] for first in range(0, len(strings), max(1, size))]


def as_tensor(array: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device=device)


def shape_device(name: str | torch.device) -> torch.device:
    if (device := choose_device(name)).type == "mps":
        raise InputError("shapes are matched in float64, which device mps lacks: use cpu")
    return device
