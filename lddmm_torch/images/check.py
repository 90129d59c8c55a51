"""The verdict and the error map for a transform that another tool has found."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from lddmm_torch.images.components import Components
from lddmm_torch.images.prepare.pair import load_pair
from lddmm_torch.images.registration import register_prepared
from lddmm_torch.images.settings import Settings
from lddmm_torch.transforms.base import AffineTransform, Transform

if TYPE_CHECKING:
    import torch

    from lddmm_torch.images.results.result import RegistrationResult

CHECKING = Settings(keep_failed=True, error_map=True)


def check_transform(
    fixed: Any,
    moving: Any,
    transform: Any,
    *,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    fixed_labels: Any = None,
    moving_labels: Any = None,
    spacing: ArrayLike = 1.0,
    device: str | torch.device = "auto",
) -> RegistrationResult:
    """Judge a transform between two images, and bound its error at each voxel of the fixed one.

    The result holds that transform unchanged, with its `verdict` and its `error`. A failed verdict only warns.

    Args:
        transform: a `Transform` from fixed points to moving ones, a path as `lddmm apply` takes it, a matrix, or a
            layer's displacement (1, d, *spatial). The other arguments are those of a call of `Registration`.
    """
    pair = load_pair(
        {"source": fixed, "mask": fixed_mask, "labels": fixed_labels, "spacing": spacing},
        {"source": moving, "mask": moving_mask, "labels": moving_labels, "spacing": spacing},
        CHECKING,
    )
    fixed_grid, moving_grid = (side.subject.image.grid for side in pair)
    name = os.fspath(transform) if isinstance(transform, str | os.PathLike) else f"a given {type(transform).__name__}"
    if isinstance(transform, str | os.PathLike):
        from lddmm_torch.io.transforms.routes import Route

        transform = Route.parse([name]).for_images(moving_grid, fixed_grid)
    elif getattr(transform, "ndim", 0) > 3:
        from lddmm_torch.images.start.given import displacement_transform

        transform = displacement_transform(transform, fixed_grid)
    elif not isinstance(transform, Transform):
        transform = AffineTransform(transform)
    return register_prepared(*pair, CHECKING, device, components=Components(checked=transform, checked_name=name))
