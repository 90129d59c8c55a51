"""From the sources of two subjects to a pair that the solver can take. Free of torch."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.images.prepare.inputs import Subject, load_subject, require_room
from lddmm_torch.images.prepare.normalise import Prepared, prepare_pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import open_image

Sources = Mapping[str, Any]
"""The arguments of `load_subject`: the image as "source", and its mask, labels, points, channels, spacing or volume."""


def open_pair(fixed: Sources, moving: Sources, settings: Settings) -> tuple[Sources, Sources]:
    """The same sources with the headers of their images parsed, once. Refuses a pair that cannot fit in memory."""
    fixed, moving = (
        {**given, "source": open_image(given["source"])} if isinstance(given["source"], str | os.PathLike) else given
        for given in (fixed, moving)
    )
    require_room(fixed["source"], moving["source"], settings, 1 + len(fixed.get("channels", ())))
    return fixed, moving


def load_subjects(fixed: Sources, moving: Sources, settings: Settings) -> tuple[Subject, Subject]:
    fixed, moving = open_pair(fixed, moving, settings)
    first = load_subject("fixed", **fixed, tensors=settings.tensors)
    return first, load_subject("moving", **moving, tensors=settings.tensors)


def load_pair(fixed: Sources, moving: Sources, settings: Settings) -> tuple[Prepared, Prepared]:
    return prepare_pair(*load_subjects(fixed, moving, settings), settings)


def is_section(fixed: Grid, moving: Grid, plane: str | None) -> bool:
    """Whether the pair is a section and a volume, which alone has a `plane`."""
    if not (found := (fixed.ndim, moving.ndim) == (2, 3)) and plane is not None:
        raise InputError("plane applies only to a 2D fixed image in a 3D moving one")
    return found
