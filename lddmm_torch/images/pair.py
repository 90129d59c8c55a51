"""The first step of a registration: a prepared pair on its device, with the energy that its settings describe."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch.nn import Module

from lddmm_torch.geometry.orientation import lift_points
from lddmm_torch.images import model
from lddmm_torch.images.components import Components
from lddmm_torch.images.kernels import default_kernel
from lddmm_torch.images.prepare.normalise import Prepared
from lddmm_torch.images.settings import Settings
from lddmm_torch.matching.extras import Extra
from lddmm_torch.matching.features import invariants, weighted_tensors
from lddmm_torch.matching.guides import Guides
from lddmm_torch.matching.model import Model
from lddmm_torch.matching.pyramid import Pyramid, voxel_size
from lddmm_torch.matching.volume import Volume


@dataclass(frozen=True)
class Pair:
    """All that the user gave, in the solver's terms.

    Attributes:
        pyramid: of what the descent matches.
        scalars: the same, but for tensors, whose invariants it holds.
        kernel, model: under the kernel of the settings, which the default goes on to replace.
    """

    fixed: Prepared
    moving: Prepared
    settings: Settings
    components: Components
    pyramid: Pyramid
    scalars: Pyramid
    similarity: Module
    kernel: Module
    model: Model
    guides: Guides | None
    extras: Sequence[Extra]

    def with_scalars(self, scalars: Pyramid) -> Pair:
        return replace(self, scalars=scalars, pyramid=self.pyramid if self.settings.tensors else scalars)


def prepare(fixed: Prepared, moving: Prepared, settings: Settings, given: Components, device: torch.device) -> Pair:
    volumes = Volume.on(device, fixed), Volume.on(device, moving)
    unit = voxel_size(fixed.grid)
    similarity = model.default_similarity(settings, unit) if given.similarity is None else given.similarity
    similarity = copy.deepcopy(similarity).to(device)
    if settings.tensors:
        pyramid, scalars = (Pyramid(*map(make, volumes)) for make in (weighted_tensors, invariants))
    else:
        pyramid = scalars = Pyramid(*volumes, reach=model.window_radius(similarity, unit))
    kernel = default_kernel(settings, unit, pyramid.extent) if given.kernel is None else given.kernel
    guides, points = None, (fixed.subject.points, moving.subject.points)
    if points[0] is not None and points[1] is not None:
        guides = Guides(lift_points(points[0]), lift_points(points[1]), settings.point_error or unit / 4)
    energy = model.model_of(settings, kernel, similarity, pyramid)
    extras = model.extras_of(settings, fixed, moving, pyramid, energy)
    return Pair(fixed, moving, settings, given, pyramid, scalars, similarity, kernel, energy, guides, extras)
