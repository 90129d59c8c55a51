"""What geodesics of images and of shapes have in common."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.kernels import Metric
from lddmm_torch.io.output import result_directory, write_record
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.transforms.base import Transform

FORMAT, FORMAT_VERSION = "lddmm-geodesic", 1


class Geodesic(ABC):
    """The path of an image or a shape that EPDiff gives for one momentum. `Geodesic.of` opens one.

    Attributes:
        momentum: For each unit of time: an `Image` with a channel for each axis of its array, or an array (N, d).
        metric: The kernel, as the `kernel_widths` and `weights` of a sum of Gaussians, in world units.
        time: When the path passes through its template, on which the momentum lies.
    """

    momentum: Image | np.ndarray
    metric: Metric
    time: float
    time_steps: int

    @staticmethod
    def of(source: Any, *, device: str | torch.device = "auto") -> Geodesic:
        """The geodesic of a `RegistrationResult`, of a `ShapeMatch`, or in a folder of either or of `save`.

        That of a result has the moving image or the source at time 0, and the match at time 1.
        """
        from lddmm_torch.geodesics.opening import open_geodesic

        return open_geodesic(source, device)

    @property
    def distance(self) -> float:
        """The length √⟨m, K m⟩ that it covers in one unit of time, in world units."""
        return math.sqrt(max(float((self._covector * self._velocity(self._covector)).sum()), 0))

    @abstractmethod
    def at(self, time: float) -> Image | np.ndarray:
        """The image, or the points (N, d), at any time. EPDiff keeps its energy to 1%, or this raises an error."""

    @abstractmethod
    def transform_at(self, time: float) -> Transform:
        """The transform that brings images to that time. Its inverse takes points there."""

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a folder that `Geodesic.of` and `lddmm shoot` open."""
        with result_directory(folder, overwrite=overwrite) as staging:
            self._write(staging)

    def _write(self, folder: Path, **more: Any) -> None:
        record = {name: getattr(self, name) for name in ("time", "distance", "metric", "time_steps")}
        write_record(folder, FORMAT, FORMAT_VERSION, record | self._write_files(folder) | more)

    @abstractmethod
    def _write_files(self, folder: Path) -> dict[str, Any]: ...

    @abstractmethod
    def _write_at(self, time: float, folder: Path) -> None:
        """The files of `lddmm shoot`."""

    @property
    @abstractmethod
    def _covector(self) -> Tensor:
        """The momentum as its particles carry it, (1, N, lanes)."""

    @abstractmethod
    def _velocity(self, covector: Tensor) -> Tensor:
        """K·p on the template, in the same shape."""

    @abstractmethod
    def _with_covector(self, covector: Tensor, time: float = 0.0) -> Self:
        """The geodesic with another momentum, which passes through the same template at that time."""


def checked_time(time: float) -> float:
    if not isinstance(time, numbers.Real) or not math.isfinite(time):
        raise InputError(f"time must be a finite number, not {time!r}")
    return float(time)
