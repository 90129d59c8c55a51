"""From the sources of two subjects to a pair that the solver can take. Free of torch."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

from lddmm_torch.errors import InputError
from lddmm_torch.futures import both
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.images.prepare.inputs import Subject, load_subject, require_room
from lddmm_torch.images.prepare.normalise import Prepared, prepare_pair
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import ImageFile, open_image
from lddmm_torch.io.refusals import has_suffix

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
    load = partial(load_subject, tensors=settings.tensors)
    voxels = min(_gzipped_voxels(fixed), _gzipped_voxels(moving))
    return both(partial(load, "fixed", **fixed), partial(load, "moving", **moving), voxels)


def _gzipped_voxels(given: Sources) -> int:
    """Of the image, if all files are gzipped. Those gain from a thread each, and DICOM's reader must run alone."""
    image, others = given["source"], (given.get("mask"), given.get("labels"), *given.get("channels", ()))
    if not isinstance(image, ImageFile):
        return 0
    paths = [image.name, *(each for each in others if isinstance(each, str | os.PathLike))]
    return math.prod(image.header.grid.shape) * all(has_suffix(path, ".gz") for path in paths)


def load_pair(fixed: Sources, moving: Sources, settings: Settings) -> tuple[Prepared, Prepared]:
    return prepare_pair(*load_subjects(fixed, moving, settings), settings)


def is_section(fixed: Grid, moving: Grid, plane: str | None) -> bool:
    """Whether the pair is a section and a volume, which alone has a `plane`."""
    if not (found := (fixed.ndim, moving.ndim) == (2, 3)) and plane is not None:
        raise InputError("plane applies only to a 2D fixed image in a 3D moving one")
    return found
