"""Geodesics of landmarks, clouds, curves and surfaces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.geodesics.base import Geodesic, checked_time
from lddmm_torch.images.kernels import Metric
from lddmm_torch.io.output import write_npy
from lddmm_torch.nn.hamilton import kept_energy
from lddmm_torch.shapes.controls import carried
from lddmm_torch.shapes.flow import Trace
from lddmm_torch.shapes.inputs import Shape
from lddmm_torch.shapes.model import as_tensor
from lddmm_torch.shapes.shooting import EPDiff
from lddmm_torch.transforms.kernel_flow import KernelFlow

MOST_STEPS = 2048


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeGeodesic(Geodesic):
    template: Shape
    momentum: np.ndarray
    kernel_width: float
    time_steps: int
    device: torch.device
    time: float = 0.0

    @property
    def metric(self) -> Metric:  # type: ignore[override]
        return Metric(kernel_widths=(self.kernel_width,), weights=(1.0,))

    @cached_property
    def equation(self) -> EPDiff:
        return EPDiff.without_noise(self.kernel_width, self.time_steps)

    @cached_property
    def points(self) -> Tensor:
        return as_tensor(self.template.points[None], self.device)

    @cached_property
    def _covector(self) -> Tensor:
        return as_tensor(self.momentum[None], self.device)

    def _velocity(self, covector: Tensor) -> Tensor:
        active = _active(covector)
        return self.equation.kernel.sums(self.points, self.points[:, active], covector[:, active].to(self.points))

    def _with_covector(self, covector: Tensor, time: float = 0.0) -> Self:
        return replace(self, momentum=covector[0].double().cpu().numpy(), time=time)

    def shot(self, time: float) -> tuple[Trace, Tensor]:
        """The strings of the points that have momentum, until that time; and which those are."""
        active = _active(self._covector)
        q, p = self.points[:, active], self._covector[:, active] * (checked_time(time) - self.time)
        solved = kept_energy(
            lambda steps: replace(self.equation, time_steps=steps).shoot(q, p, None)[0], self.time_steps, MOST_STEPS
        )
        return solved, active

    def at(self, time: float) -> np.ndarray:
        trace, active = self.shot(time)
        ends = self.points[0].clone()
        if not active.all():
            ends = carried(ends, trace, self.equation.kernel, self.equation.noise, None)[0, -1]
        ends[active] = trace.positions[0, -1]
        return ends.cpu().numpy()

    def transform_at(self, time: float) -> KernelFlow:
        trace = self.shot(time)[0]
        return KernelFlow(trace.centres[0].cpu().numpy(), trace.momenta[0].cpu().numpy(), self.kernel_width, True)

    def _write_at(self, time: float, folder: Path) -> None:
        self.template.moved_to(self.at(time)).write(folder / "warped")

    def _write_files(self, folder: Path) -> dict[str, Any]:
        self.template.write(folder / "template")
        write_npy(self.template.points, folder / "template.npy")
        write_npy(self.momentum, folder / "momentum.npy")
        return {"of": "shape", "frame": self.template.frame}


def _active(covector: Tensor) -> Tensor:
    """(N,): the points that have momentum, or all if none has."""
    active = covector[0].any(1)
    return active if active.any() else ~active
