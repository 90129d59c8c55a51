"""A section in a volume: first the surface that it was cut along, and then the deformation within that surface."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from lddmm_torch import constants
from lddmm_torch.errors import InputError, RegistrationError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.components import Components
from lddmm_torch.images.pipeline import announced, register
from lddmm_torch.images.prepare.inputs import Subject, check_labels, on_grid
from lddmm_torch.images.prepare.normalise import prepare_alone, prepare_pair
from lddmm_torch.images.registration import solving_on
from lddmm_torch.images.results.verdict import GRADES, Verdict
from lddmm_torch.images.sections.result import SectionResult
from lddmm_torch.images.sections.surfaces import Surface, best_surfaces
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.stopwatch import Progress, Stopwatch
from lddmm_torch.io.images.levels import Level, level_near
from lddmm_torch.io.images.picture_grids import full_grid, has_no_size
from lddmm_torch.io.refusals import suggestion
from lddmm_torch.matching.volume import Volume
from lddmm_torch.transforms.section import SectionTransform

_ANATOMICAL, _STORED = ("sagittal", "coronal", "axial"), ("i", "j", "k")  # by the axis that crosses the plane
_PARALLEL = 0.7  # a cosine
_ALIKE_SCORE = constants.CLEAR_LEAD * constants.CLEAR_SCORE  # a wrong cut of the same organ may come near to it


def normals_of(grid: Grid, plane: str | None) -> list[np.ndarray]:
    """The directions across the volume's three planes, or across the one that is named."""
    normals = np.linalg.inv(grid.affine[:3, :3])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    if plane is None:
        return list(normals)
    if plane not in (*_ANATOMICAL, *_STORED):
        raise InputError(f"unknown plane {plane!r}; {suggestion(str(plane), (*_ANATOMICAL, *_STORED))}")
    return [
        normals[_STORED.index(plane) if plane in _STORED else np.abs(normals[:, _ANATOMICAL.index(plane)]).argmax()]
    ]


def in_grey(subject: Subject) -> Volume:
    """On the CPU, where planes are sought: their images are too small to gain from a GPU."""
    volume = Volume.on(torch.device("cpu"), prepare_alone(subject))
    return replace(volume, values=volume.values.mean(1, keepdim=True))


def _refuse_unused(section: Subject, volume: Subject, settings: Settings, components: Components) -> None:
    unused = {
        "landmarks": section.points is not None or volume.points is not None,
        "further channels": section.channels or volume.channels,
        "a given start": settings.init != Settings.init or components.init is not None,
        f"transform {settings.transform}": settings.transform not in ("affine", "deformable"),
        "strings": settings.chosen_method != "beg",
        **{name: getattr(settings, name) for name in ("shooting", "along", "label_weight", "error_map")},
    }
    if name := next(filter(unused.get, unused), None):
        raise InputError(f"{name} cannot be used when a 2D section is placed in a 3D volume")
    check_labels(section, volume)


def plane_doubts(surfaces: list[Surface], normals: int) -> list[str]:
    """Of the first of the best surfaces, which were sought in that many of the volume's planes."""
    best, rival = surfaces[0], surfaces[-1]
    if rival is not best and rival.score > constants.CLOSE_RIVAL * best.score:
        ways = [np.cross(*each.matrix[:3, :2].T) for each in (best, rival)]
        cosine = ways[0] @ ways[1] / np.linalg.norm(ways, axis=1).prod()
        if cosine < -_PARALLEL:
            return ["The section's plane is ambiguous: its mirror image fits nearly as well. Check which side is left."]
        advice = "Name it with --plane." if cosine < _PARALLEL and normals > 1 else "Look at the report."
        return [f"The section's plane is ambiguous: another fits nearly as well. {advice}"]
    if best.score < min(_ALIKE_SCORE, constants.CLEAR_LEAD**2 * rival.score):
        return ["The section's plane is uncertain, since it shares little detail with the volume. Look at the report."]
    return []


def _verdict(surfaces: list[Surface], in_plane: Verdict, normals: int) -> Verdict:
    figures = {**in_plane.figures, "plane_score": surfaces[0].score}
    figures["rival_plane_score"] = max((each.score for each in surfaces[1:]), default=0.0)
    if in_plane == "failed" or surfaces[0].score < constants.LUCKY_SCORE:
        reason = "No cut of the volume looks like the section. Check its pixel size, and that it is tilted 15° at most."
        return Verdict("failed", [reason], figures)
    reasons = [*plane_doubts(surfaces, normals), *in_plane.reasons]
    return Verdict(GRADES[bool(reasons)], reasons, figures)


def _no_finer_than(section: Subject, spacing: float) -> Subject:
    level = level_near([Level.of(section.image)], spacing)
    if max(level.bins) == 1:
        return section
    image = replace(level.read(), name=section.image.name)
    return Subject(image, section.mask and on_grid(section.mask, image.grid))


def place_section(
    section: Subject,
    volume: Subject,
    settings: Settings,
    device: str | torch.device,
    plane: str | None = None,
    progress: Progress | None = None,
    components: Components | None = None,
) -> SectionResult:
    watch, components, normals = Stopwatch(progress), components or Components(), normals_of(volume.image.grid, plane)
    _refuse_unused(section, volume, settings, components)
    with solving_on(device) as chosen:
        with watch.stage("plane"):
            has_size = not has_no_size(full_grid(section.image.grid))
            surfaces = best_surfaces(
                in_grey(section), in_grey(volume), normals, has_size=has_size, bends=not settings.is_linear
            )
        fixed = _no_finer_than(replace(section, labels=None), volume.image.grid.spacing.min() / surfaces[0].zoom / 2)
        grid = fixed.image.grid
        surface = surfaces[0].on(grid)
        cut = Subject(
            surface.resample(volume.image, grid), volume.mask and surface.resample(volume.mask, grid, "label")
        )
        within = replace(settings, init="none", keep_failed=True)
        try:
            pair = prepare_pair(fixed, cut, within, aperture=False)
        except InputError:  # the cut is blank
            raise RegistrationError(f"registration failed: no plane of {volume.image.name} shows the section") from None
        in_plane, _ = register(*pair, within, components, chosen, watch)
    points = surface.map_points(in_plane.transform.map_points(grid.points().reshape(-1, 2)))
    verdict = _verdict(surfaces, in_plane.verdict or Verdict("good"), len(normals))
    in_plane = announced(replace(in_plane, verdict=verdict, expected_error=None, settings=settings))
    return SectionResult(
        fixed=section.image,
        moving=volume.image,
        fixed_labels=section.labels,
        moving_labels=volume.labels,
        transform=SectionTransform(Image(points.reshape(*grid.shape, 3), grid, "positions")),
        verdict=verdict,
        settings=settings,
        warnings=tuple(dict.fromkeys((*section.notes, *volume.notes, *in_plane.warnings))),
        timings=watch.timings,
        _in_plane=in_plane,
    )
