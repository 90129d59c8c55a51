"""What a registration has found, and what follows from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from lddmm_torch.geometry.grid import Grid, frozen
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.kernels import Metric, Terms
from lddmm_torch.images.prepare.inputs import on_grid
from lddmm_torch.images.results.momenta import momenta_of, momentum_image
from lddmm_torch.images.results.start_image import start_image
from lddmm_torch.images.results.transform import FlowTransform
from lddmm_torch.images.results.verdict import ExpectedError, Verdict
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.uncertainty.labels import Label, dice
from lddmm_torch.images.uncertainty.spread import Spread, on_image_grid
from lddmm_torch.matching.convergence import Convergence
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.transforms.base import AffineTransform, Transform


@dataclass(frozen=True, eq=False)
class History:
    """The energy at each iteration of the descent. It is empty for a linear transform, which has none.

    Attributes:
        kinetic: ½∫|u|² dt.
        mismatch: D/λ² and any penalties. It jumps between levels, whose images differ.
        shrink: the level: how many voxels of the fixed image make one of its own.
    """

    kinetic: np.ndarray
    mismatch: np.ndarray
    shrink: np.ndarray

    def __post_init__(self) -> None:
        for name, values in list(vars(self).items()):
            object.__setattr__(self, name, frozen(values))

    @classmethod
    def of(cls, log: np.ndarray) -> History:
        return cls(log[:, 0], log[:, 1], log[:, 2].astype(int))

    @property
    def energy(self) -> np.ndarray:
        return self.kinetic + self.mismatch


def dice_of(carried: Image | None, fixed: Image | None, moving: Image | None) -> Mapping[Label, float] | None:
    """Of the `moving` labels, as they were `carried` to the fixed grid. None unless there are both maps."""
    if carried is None or fixed is None or moving is None:
        return None
    return dice(on_grid(fixed, carried.grid).array, carried.array, moving.array)


class KeptString(NamedTuple):
    """The increments of one string with its noise and without, and its momentum as particles carry it."""

    increments: Tensor
    drift: Tensor
    distance: float
    momentum: Tensor | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Outcome:
    """A finished registration. Images are computed when first asked for. With strings, it is that of the mean string.

    Attributes:
        convergence: how the descent has ended; with strings, the one that is farthest from a minimum. It is None for a
            linear transform, and in results of releases that did not record it.
        spread: of the strings; None for the method "beg".
        timings: seconds spent in each stage.
        warnings: what was doubtful about the input or the outcome.
        choices: the kernel, the similarity and whatever else was used where the settings left it open, in words.
        kernel: its `kernel_widths` and `kernel_amplitudes`, which can be given back as settings. It is None for a
            module of your own, for a linear transform, and in results of releases that did not record it.
        distance: the length of the path, √∫|u|² dt in world units. It leaves out the affine start. Results of releases
            that did not record it have None, and so has a transform that was only checked.
        metric: the kernel in which that is measured, as the arguments of `nn.SumOfGaussiansKernel`, if it is one.
        momentum: with `shooting`, the one whose geodesic carries the fixed image on to the moving one, after the affine
            start. It lies on the grid of `velocities`, with a channel for each axis of its own array.
        evidence: the figures from which the kernel's `softness` was chosen, if it was.
        verdict: "good", "doubtful" or "failed", with its `reasons`. Results in the first stored format have None.
        expected_error: its `median` and `percentile_90` across the subject, in world units. Results of releases that
            did not record it have None, and so have images that do not overlap.
        error: with `error_map`, the distance on the fixed grid within which the true counterpart lies nine times in
            ten, in world units.
    """

    fixed: Image
    moving: Image
    fixed_labels: Image | None
    moving_labels: Image | None
    settings: Settings
    history: History
    spread: Spread | None
    timings: Mapping[str, float]
    warnings: tuple[str, ...]
    choices: Mapping[str, str] = field(default_factory=dict)
    kernel: Terms | None = None
    evidence: Mapping[str, float] = field(default_factory=dict)
    convergence: Convergence | None = None
    verdict: Verdict | None = None
    expected_error: ExpectedError | None = None
    error: Image | None = None
    distance: float | None = None
    metric: Metric | None = None
    momentum: Image | None = None
    _transform: FlowTransform = field(repr=False)
    _weights: Image | None = None  # on the fixed grid, or on one of the solver's
    _strings: tuple[KeptString, ...] = ()
    _drift: DiscreteFlow | None = None  # the flow without its noise, if it has any

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"choices": {}, "evidence": {}, "_weights": state.get("weights")} | state)

    def __repr__(self) -> str:
        return f"<RegistrationResult of {self.moving.name} to {self.fixed.name}, {self.settings.chosen_method}>"

    @property
    def transform(self) -> Transform:
        """The whole transform, affine included. It sends fixed points to moving ones, and images the other way."""
        return self._transform

    @cached_property
    def inverse(self) -> Transform:
        """It sends moving points to fixed ones, and brings fixed images to the moving space."""
        return self._transform.inverse()

    @property
    def affine(self) -> AffineTransform:
        """The affine start alone."""
        return AffineTransform(self._transform.affine)

    @cached_property
    def warped(self) -> Image:
        """The moving image on the fixed grid, and the setting `fill` outside it. Tensors are reoriented."""
        return self._carried(self._transform, self.moving, self.fixed.grid, float(self.settings.fill))

    @cached_property
    def labels(self) -> Image | None:
        """The moving labels on the fixed grid."""
        return self.moving_labels and self._transform.resample(self.moving_labels, self.fixed.grid, "label")

    @cached_property
    def dice(self) -> Mapping[Label, float] | None:
        """Of each label that both subjects have, if both label maps were given."""
        return dice_of(self.labels, self.fixed_labels, self.moving_labels)

    @property
    def displacement(self) -> Image:
        """transform(x) − x on the fixed grid, as RAS vectors."""
        return self._transform.displacement(self.fixed.grid)

    @property
    def jacobian(self) -> Image:
        """det D(transform) on the fixed grid, affine included: above 1 where the moving subject is the larger."""
        return self._transform.jacobian(self.fixed.grid)

    @property
    def folded_voxels(self) -> int:
        return self._transform.folded_voxels(self.fixed.grid)

    @cached_property
    def weights(self) -> Image | None:
        """How much each fixed voxel has counted, from 0 to 1. Results of releases that did not record it have None.

        It is less where either image is masked, lacks data or shows something that the other does not.
        """
        if (kept := self._weights) is None or kept.grid.matches(self.fixed.grid):
            return kept
        return on_image_grid(kept.tensor(), kept.grid, self.fixed.grid, kept.name)

    @cached_property
    def uncertainty(self) -> Image | None:
        """The root of the trace of the strings' covariance on the fixed grid, in world units. It needs two strings."""
        return self.spread.deviation(self.fixed.grid) if self.spread and self.spread.energies.shape[1] > 1 else None

    @cached_property
    def velocities(self) -> tuple[Image, ...]:
        """u at each of the equal time steps, as RAS vectors on a coarser grid of the fixed space."""
        return (self._drift or self._flow).velocities(self.fixed.grid)

    @cached_property
    def momenta(self) -> tuple[Image, ...] | None:
        """m = K⁻¹u at the same steps, each laid out as `momentum` is. It needs a `metric`."""
        return momenta_of(self._drift or self._flow, self.metric, self.fixed.grid) if self.metric else None

    @cached_property
    def strings(self) -> tuple[Self, ...]:
        """With `keep_strings`, each string as a result of its own. Its transform includes its noise, and may fold."""
        grid = self._flow.grid
        shared: dict[str, Any] = dict.fromkeys(("spread", "verdict", "expected_error", "error", "convergence"))
        return tuple(
            replace(
                self,
                **shared,
                distance=string.distance,
                momentum=None if string.momentum is None else momentum_image(string.momentum, grid, self.fixed.grid),
                _transform=FlowTransform(DiscreteFlow(string.increments, grid), self._transform.affine),
                _drift=DiscreteFlow(string.drift, grid),
                _strings=(),
            )
            for string in self._strings
        )

    @property
    def _flow(self) -> DiscreteFlow:
        return self._transform.flow

    def transform_at(self, time: float) -> Transform:
        """The transform part of the way: the affine start at 0, `transform` at 1."""
        return FlowTransform(self._flow.until(time), self._transform.affine)

    def string(self, time: float) -> Image:
        """The image at a time between 0 and 1, on the fixed grid."""
        return self._carried(self.transform_at(time), self._start, self.fixed.grid, float(self.settings.fill))

    @cached_property
    def _start(self) -> Image:
        if not self.settings.symmetric:
            return self.moving
        inverse = self._transform.inverse()
        pulled = self._carried(inverse, self.fixed, self.moving.grid)
        return start_image(self.fixed, self.moving, pulled, inverse, self.settings.tensors)

    def _carried(self, transform: Transform, image: Image, grid: Grid, fill: float = 0) -> Image:
        if not self.settings.tensors:
            return transform.resample(image, grid, fill=fill)
        from lddmm_torch.transforms.tensors import resample_tensors

        return resample_tensors(transform, image, grid)
