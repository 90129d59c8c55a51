"""From the planes that the search proposes to the gently bent surface that shows the section best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate, pad

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid, apply_matrix
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.sections.search import DETAIL, OUTLINES, PlaneSearch
from lddmm_torch.images.start.agreement import deviations, directions, strength
from lddmm_torch.images.start.poses import mass_moments
from lddmm_torch.matching.volume import Volume
from lddmm_torch.nn import LNCC
from lddmm_torch.transforms.section import SectionTransform

_PROPOSED = 100  # planes, by each search
# The surfaces that a stage keeps, how much finer it is than the search, its control points a side, its iterations.
_STAGES = (2 * _PROPOSED, 1, 0, 15), (24, 1, 4, 30), (6, 2, 6, 40), (2, 4, 10, 60)
_STEP = 0.4  # pixels, at first
_STRETCH_COST, _SLOPE_COST = 0.3, 0.5  # beside a mean squared correlation
_ELSEWHERE = 0.15  # of the section's radius: a surface so far from another is a rival to it
_RADIUS_OF_CUT = 0.85  # of a volume's: that of a cut through its middle, as root mean squares
_PLAUSIBLE = 0.25, 1.6  # of that: the radii that a section in the volume's own units may have


@dataclass(frozen=True, eq=False)
class Surface:
    """matrix·x + bend(x), for the points x of a section.

    Attributes:
        zoom: the volume's length for each of the section's, from which a stretch is reckoned.
        bend: (3, n, n), displacements in the volume's world at points that span the section's `box`.
    """

    matrix: np.ndarray
    zoom: float
    box: Grid
    bend: Tensor
    score: float

    def on(self, grid: Grid) -> SectionTransform:
        """At the pixels of a 2D grid. If it would fold there, it is bent less."""
        points = np.pad(grid.points(), [(0, 0), (0, 0), (0, 1)])
        flat, bend = apply_matrix(self.matrix, points), _bends(self.bend[None], self.box, points)[0].numpy()
        while (transform := SectionTransform(Image(flat + bend, grid, "positions"))).folded_pixels:
            bend = bend / 2
        return transform


def _bends(controls: Tensor, box: Grid, points: np.ndarray) -> Tensor:
    """(B, Y, X, 3) at points (Y, X, 3)."""
    at = torch.from_numpy(2 * box.to_index(points)[..., :0:-1] / (np.array(box.shape[:0:-1]) - 1) - 1).float()
    return grid_sample(controls, at.expand(len(controls), -1, -1, -1), "bicubic", "border", True).movedim(1, -1)


def _fitted(
    surfaces: Sequence[Surface], section: Volume, volume: Volume, controls: int, iterations: int, may_bend: bool
) -> list[Surface]:
    """All at once, by Adam. They share a zoom, and the images are at one resolution."""
    zoom, (centre, radius) = surfaces[0].zoom, mass_moments(section)
    world, pixel = section.grid.points()[0], zoom * section.grid.spacing[1:].max()
    arms = pad(torch.from_numpy((world - centre)[..., :2] / radius).float(), (0, 1), value=1)
    # Rows: where a radius along x leads, where one along y does, and the centre's place, from the volume's centre.
    rows = [
        [*(each.matrix[:3, :2].T * radius), apply_matrix(each.matrix, centre) - volume.grid.centre] for each in surfaces
    ]
    planes = torch.tensor(np.array(rows), dtype=torch.float32, requires_grad=True)
    bends = [interpolate(each.bend[None], max(controls, 2), mode="bicubic", align_corners=True) for each in surfaces]
    bend = torch.cat(bends).requires_grad_(controls > 0)
    to_unit = (
        torch.from_numpy(2 * np.linalg.inv(volume.grid.affine[:3, :3]).T / (np.array(volume.grid.shape) - 1))
        .float()
        .flip(1)
    )
    gaps = zoom * (np.array(section.grid.shape) - 1) * section.grid.spacing / (bend.shape[-1] - 1)
    similarity, area = LNCC(floor=constants.VARIANCE_FLOOR), 2 * math.pi * (zoom * radius / pixel) ** 2

    def cuts() -> Tensor:
        points = (arms[None, ..., None] * planes[:, None, None]).sum(3)
        if controls and may_bend:
            points = points + interpolate(bend, arms.shape[:2], mode="bicubic", align_corners=True).movedim(1, -1)
        at = (points @ to_unit)[:, None]
        return grid_sample(volume.values.expand(len(at), -1, -1, -1, -1), at, padding_mode="border", align_corners=True)

    optimiser = torch.optim.Adam([planes, bend] if controls else [planes], betas=(0.8, 0.95))
    with torch.enable_grad():
        for iteration in range(iterations):
            optimiser.param_groups[0]["lr"] = _STEP * pixel * (1 - iteration / iterations)
            axes = planes[:, :2] / (zoom * radius)
            cost = _STRETCH_COST * (axes @ axes.mT - torch.eye(2)).square().sum()
            for axis in 1, 2:
                cost = cost + _SLOPE_COST * (bend.diff(dim=axis + 1) / gaps[axis]).square().mean((2, 3)).sum()
            mask = None if section.mask is None else section.mask[:, :, 0]
            optimiser.zero_grad()
            (cost + similarity(section.values[:, :, 0], cuts()[:, :, 0], mask).sum() / area).backward()
            optimiser.step()
    ours, theirs = (directions(x, section.mask) for x in (section.values, cuts().detach()))
    products, variances = (x.flatten(1).sum(1) for x in (ours * theirs, strength(ours) * strength(theirs)))
    scores, found = deviations(products, variances, 2), []
    for surface, plane, own, score in zip(
        surfaces, planes.detach().double().numpy(), bend.detach(), scores, strict=True
    ):
        matrix = surface.matrix.copy()
        matrix[:3, :2] = plane[:2].T / radius
        matrix[:3, 3] = plane[2] + volume.grid.centre - matrix[:3, :2] @ centre[:2]
        found.append(replace(surface, matrix=matrix, bend=own, score=float(score)))
    return found


def _distinct(surfaces: Sequence[Surface], probes: np.ndarray, least: float, count: int) -> list[Surface]:
    """The best, each of which lies at least that far from all better ones."""
    ordered = sorted(surfaces, key=lambda each: -each.score)
    places, kept = probes @ np.array([each.matrix.T for each in ordered]), [0]
    for number, own in enumerate(places):
        if len(kept) < count and np.linalg.norm(places[kept] - own, axis=2).mean(1).min() > least:
            kept.append(number)
    return [ordered[number] for number in kept]


def _zooms(radius: float, search: PlaneSearch, has_size: bool) -> list[float]:
    """A section of unknown size may be a cut through the middle, or a smaller one."""
    filling = _RADIUS_OF_CUT * search.radius / radius
    is_plausible = bool(_PLAUSIBLE[0] < 1 / filling < _PLAUSIBLE[1])
    guesses = [] if has_size and is_plausible else [filling, 0.8 * filling]
    return [1.0] * is_plausible + [zoom for zoom in guesses if not is_plausible or abs(math.log(zoom)) > 0.1]


def best_surfaces(
    section: Volume, volume: Volume, normals: Sequence[np.ndarray], *, has_size: bool, bends: bool = True
) -> list[Surface]:
    """The best surface, and then its rivals. Both images have one channel."""
    search = PlaneSearch(volume, DETAIL)
    centre, radius = mass_moments(section.coarsened((section.grid.spacing * section.grid.shape).max() / 64))
    probes = np.insert(centre + radius * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]), 3, 1, axis=1)
    zooms = _zooms(radius, search, has_size)
    surfaces: list[Surface] = []
    for own in PlaneSearch(volume, OUTLINES), search:
        poses = ((zoom, *pose) for zoom in zooms for pose in zip(*own.poses(section, zoom, normals), strict=True))
        planes = [Surface(matrix, zoom, section.grid, torch.zeros(3, 2, 2), score) for zoom, matrix, score in poses]
        surfaces += _distinct(planes, probes, own.spacing, _PROPOSED)
    for count, finer, controls, iterations in _STAGES:
        spacing = max(search.spacing / finer, volume.grid.spacing.min())
        far = _ELSEWHERE * radius * max(surfaces, key=lambda each: each.score).zoom
        # A rival must go on to the end, or its score could not be compared.
        rivals = _distinct(surfaces, probes, 4 * far, 2)
        kept = dict.fromkeys([*_distinct(surfaces, probes, far if count < 3 else spacing / 2, count), *rivals])
        level, surfaces = volume.coarsened(spacing), []
        for zoom in zooms:
            if same := [each for each in kept if each.zoom == zoom]:
                surfaces += _fitted(same, section.coarsened(spacing / zoom), level, controls, iterations, bends)
    return _distinct(surfaces, probes, far, 2)
