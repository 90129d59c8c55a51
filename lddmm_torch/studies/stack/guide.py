"""The cuts of a volume that the sections of a stack show: parallel, and evenly spaced."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lddmm_torch import constants
from lddmm_torch.errors import RegistrationError
from lddmm_torch.geometry.grid import Grid, apply_matrix, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lift_matrix
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.sections.placing import in_grey, normals_of, plane_doubts
from lddmm_torch.images.sections.search import DETAIL, PlaneSearch
from lddmm_torch.images.sections.surfaces import best_surfaces
from lddmm_torch.studies.stack.sections import Section
from lddmm_torch.transforms.section import SectionTransform

_SLOPES = 800  # an even number, so that none is zero


@dataclass(frozen=True)
class Guide:
    """`matrix` (4, 4) takes x and y of the stack's world, and the number of a section, to the volume's world."""

    volume: Image
    matrix: np.ndarray
    zoom: float
    doubts: list[str]

    @property
    def thickness(self) -> float:
        """From one section to the next, in the sections' units."""
        return float(np.linalg.norm(self.matrix[:3, 2])) / self.zoom

    def cut(self, number: int, grid: Grid) -> Section:
        positions = apply_matrix(self.matrix, np.insert(grid.points(), 2, number, axis=2))
        return Section.of(SectionTransform(Image(positions, grid)).resample(self.volume, grid))


def find_guide(
    volume: Subject,
    sections: Sequence[Section],
    poses: Mapping[int, np.ndarray],
    reference: int,
    *,
    plane: str | None,
    thickness: float | None,
    has_size: bool,
) -> Guide:
    """The reference gives the plane. The others, as the poses lay them on it, vote for the distance between cuts."""
    grey, normals = in_grey(volume), normals_of(volume.image.grid, plane)
    surfaces = best_surfaces(in_grey(Subject(sections[reference].image)), grey, normals, has_size=has_size)
    if surfaces[0].score < constants.LUCKY_SCORE:
        raise RegistrationError(f"no cut of {volume.image.name} looks like the reference; choose another --reference")
    zoom, centre = surfaces[0].zoom, sections[reference].probes.mean(0)
    probes = sections[reference].probes
    places = surfaces[0].on(sections[reference].image.grid).map_points(probes)
    flat = np.linalg.lstsq(np.insert(probes, 2, 1, axis=1), places)[0].T
    left, _, right = np.linalg.svd(flat[:, :2], full_matrices=False)
    normal = np.cross(*(left @ right).T)
    search = PlaneSearch(grey, DETAIL)
    cuts, canvas = search.cuts(np.c_[left @ right, normal], step=0.5), homogeneous(np.eye(3) / zoom, [*centre, 0])
    views = [
        search.spectra(
            in_grey(Subject(sections[number].image)).coarsened(search.spacing / zoom),
            (lift_matrix(pose) @ canvas)[None],
        )
        for number, pose in poses.items()
    ]
    scores = search.scores((torch.cat([view[0] for view in views]), torch.cat([view[1] for view in views])), cuts)[0]
    depths, steps = (cuts[:, :3, 3] - places.mean(0)) @ normal, np.array(list(poses)) - reference
    most = np.ptp(depths) / max(np.ptp(steps), 1)
    slopes = np.linspace(-most, most, _SLOPES) if thickness is None else np.array([-1, 1]) * thickness * zoom
    votes = sum(np.interp(slopes * step, depths, own, 0, 0) for step, own in zip(steps, scores.T, strict=True))
    matrix = homogeneous(np.c_[flat[:, :2], slopes[np.argmax(votes)] * normal], flat[:, 2])
    return Guide(
        volume.image, matrix @ homogeneous(np.eye(3), [0, 0, -reference]), zoom, plane_doubts(surfaces, len(normals))
    )
