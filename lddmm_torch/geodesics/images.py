"""Geodesics of images: from a template, and between the two images of a registration."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import InputError, RegistrationWarning
from lddmm_torch.geodesics.base import Geodesic, checked_time
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lift_grid, lower_grid
from lddmm_torch.images.kernels import Metric, for_geodesics
from lddmm_torch.images.results.momenta import as_density, lattice_metric, on_particles, step_velocities
from lddmm_torch.images.results.outcome import Outcome
from lddmm_torch.images.results.storage import write_warped
from lddmm_torch.images.results.transform import FlowTransform, without_folds
from lddmm_torch.io.images.files import write_image
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.transforms.files import write_transform
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.nn.hamilton import kept_energy
from lddmm_torch.nn.metrics import GaussianMetric
from lddmm_torch.nn.particles import ParticleMesh, Trajectory

TEMPLATE, MOMENTUM = "template.nii.gz", "momentum.nii.gz"
_NOTABLE_CHANGE = 0.05  # of a map's root mean square


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageGeodesic(Geodesic):
    template: Image
    momentum: Image
    metric: Metric
    time_steps: int
    device: torch.device
    time: float = 0.0

    @cached_property
    def nodes(self) -> Grid:
        return lift_grid(self.momentum.grid)

    @cached_property
    def kernel(self) -> GaussianMetric:
        return lattice_metric(self.metric, self.momentum.grid)

    @cached_property
    def mesh(self) -> ParticleMesh:
        return ParticleMesh(self.kernel, self.nodes.shape, self.nodes.spacing.tolist())

    @cached_property
    def _covector(self) -> Tensor:
        return on_particles(self.momentum).flatten(1, 3).to(self.device)

    def _velocity(self, covector: Tensor) -> Tensor:
        return self.kernel(self._on_nodes(covector)).flatten(1, 3)

    def _on_nodes(self, covector: Tensor) -> Tensor:
        return covector.to(self.device, torch.float32).unflatten(1, self.nodes.shape)

    def _with_covector(self, covector: Tensor, time: float = 0.0) -> Any:
        momentum = as_density(self._on_nodes(covector), self.momentum.grid)
        shared = {name: getattr(self, name) for name in ("template", "metric", "time_steps", "device")}
        return ImageGeodesic(**shared, momentum=momentum, time=time)

    def shot(self, span: float, p: Tensor | None = None, q: Tensor | None = None) -> Trajectory:
        """For that span of time, from the template or from given particles."""
        p = self._covector if p is None else p

        def shoot(steps: int) -> Trajectory:
            require_memory(3 * steps * p.nbytes * p.is_cpu, f"following {self.template.name} for {steps} steps")
            return self.mesh.shoot(p, steps, span, q=q)

        # A unit of time may be anything, so the first steps are counted from how far the particles move.
        cells = float((self._velocity(p) / min(self.metric["kernel_widths"])).abs().max()) * abs(span)
        return kept_energy(shoot, self.time_steps if span == 1 else min(cells, self.time_steps), constants.MOST_STEPS)

    def _increments(self, shot: Trajectory, span: float) -> Tensor:
        """In indices of the nodes."""
        gain = shot.velocities.new_tensor([*span / shot.velocities.shape[1] / self.nodes.spacing, 0])
        return shot.velocities * gain

    def _unfolded(self, increments: Tensor, affine: np.ndarray) -> FlowTransform:
        flow = DiscreteFlow(increments, self.nodes)
        transform, is_repaired = without_folds(flow, affine, self.template.grid)
        if is_repaired and (change := _gap(transform.shift, flow.shift().cpu())) > _NOTABLE_CHANGE:
            message = f"the geodesic crushes more than its nodes can show, so its map was eased by {change:.0%}"
            warnings.warn(message, RegistrationWarning, stacklevel=1)
        return transform

    def transform_at(self, time: float) -> FlowTransform:
        span = checked_time(time) - self.time
        return self._unfolded(self._increments(self.shot(span), span), np.eye(self.template.grid.ndim + 1))

    def _carried(self, transform: FlowTransform) -> Image:
        """What comes in from beyond the template's grid is its edge."""
        rim = math.ceil(
            float(transform.shift.abs().max()) * self.nodes.spacing.max() / self.template.grid.spacing.min()
        )
        return transform.resample(
            self.template.continued(min(rim + 1, max(self.template.grid.shape) // 4)), self.template.grid
        )

    def at(self, time: float) -> Image:
        return self._carried(self.transform_at(time))

    def _write_at(self, time: float, folder: Path) -> None:
        write_transform(transform := self.transform_at(time), folder / "warp.nii.gz", self.template.grid)
        self._write_warped(self._carried(transform), folder / "warped.nii.gz")

    def _write_warped(self, image: Image, path: Path) -> None:
        write_image(image, path, kind="vector")

    def _write_files(self, folder: Path) -> dict[str, Any]:
        for image, name in (self.template, TEMPLATE), (self.momentum, MOMENTUM):
            write_image(image, folder / name, kind="vector")
        return {"of": "image"}


@dataclass(frozen=True, eq=False, kw_only=True)
class RegistrationGeodesic(ImageGeodesic):
    """Its template is the fixed image, at time 1, and its momentum leads back to the moving one.

    A result that was not shot, or is the mean of strings, keeps its own path between the two images, and geodesics go
    on from that path's ends.
    """

    result: Outcome
    is_shot: bool
    time: float = 1.0

    @classmethod
    def from_result(cls, result: Outcome, device: torch.device) -> Self:
        if result.settings.is_linear or not len(result.history.shrink):
            raise InputError(f"the result for {result.moving.name} has no path of deformations to follow")
        flow, metric, momentum = result._flow, result.metric, result.momentum
        is_shot = momentum is not None and metric is not None and result.spread is None
        if not is_shot or metric is None or momentum is None:
            grid = lower_grid(flow.grid, result.fixed.grid)
            metric = metric or Metric(kernel_widths=(float(grid.spacing.min()),), weights=(1.0,))
            metric = for_geodesics(metric, grid.ndim) if result.settings.is_multiscale and momentum is None else metric
            momentum = as_density(_leaving(lattice_metric(metric, grid), flow, -1), grid)
        given: dict[str, Any] = {"template": result.fixed, "time_steps": flow.increments.shape[1], "device": device}
        return cls(**given, momentum=momentum, metric=metric, result=result, is_shot=is_shot)

    @property
    def distance(self) -> float:
        return super().distance if self.result.distance is None else self.result.distance

    @cached_property
    def whole(self) -> Trajectory:
        return self.shot(1)

    def transform_at(self, time: float) -> FlowTransform:
        time, affine = checked_time(time), self.result.affine.matrix
        own = -self._increments(self.whole, 1).flip(1) if self.is_shot else self.result._flow.increments.to(self.device)
        if 0 <= time <= 1:
            transform = self._unfolded(DiscreteFlow(own, self.nodes).until(time).increments, affine)
            if time == 1 and self.is_shot:
                self._compare(transform)
            return transform
        if self.result.metric is None:
            raise InputError(f"the result for {self.result.moving.name} records no sum of Gaussians to go on with")
        if time > 1:
            return self._unfolded(torch.cat([own, self._increments(self.shot(1 - time), 1 - time)], 1), affine)
        if self.is_shot:
            earlier = self.shot(-time, self.whole.momenta, self.whole.positions)
        else:
            earlier = self.shot(-time, _leaving(self.kernel, self.result._flow, 0).flatten(1, 3).to(self.device))
        return self._unfolded(self._increments(earlier, -time), affine)

    def _compare(self, transform: FlowTransform) -> None:
        points = self.momentum.grid.points().reshape(-1, self.template.grid.ndim)[::7]
        start = self.result.affine.map_points(points)
        shot, own = (torch.from_numpy(each.map_points(points) - start) for each in (transform, self.result.transform))
        if (miss := _gap(shot, own)) > _NOTABLE_CHANGE:
            message = f"the momentum's geodesic misses the map of {self.result.moving.name} by {miss:.0%} of its motion"
            warnings.warn(message, RegistrationWarning, stacklevel=1)

    def _carried(self, transform: FlowTransform) -> Image:
        return self.result._carried(transform, self.result.moving, self.template.grid, float(self.result.settings.fill))

    def _write_warped(self, image: Image, path: Path) -> None:
        write_warped(image, path, self.result.settings.tensors)

    def _write_files(self, folder: Path) -> dict[str, Any]:
        raise InputError("the geodesic of a registration is stored with it; save the result instead")


def _leaving(kernel: GaussianMetric, flow: DiscreteFlow, step: int) -> Tensor:
    """The momentum against the flow's velocity in that step."""
    return kernel.solve(-step_velocities(flow)[step][None], constants.SPECTRAL_FLOOR[0] / 4)


def _gap(found: Tensor, wanted: Tensor) -> float:
    return float((found - wanted).norm() / wanted.norm().clamp(min=1e-3 * math.sqrt(wanted.numel())))
