"""The way from one space to another through results and transform files, as a command line names it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import get_args

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.fields import read_transform
from lddmm_torch.io.fsl import FslKind, read_fsl_transform
from lddmm_torch.io.header import Header
from lddmm_torch.io.images import PICTURES, is_image_file, read_header
from lddmm_torch.io.nifti_headers import FSL_FIELD
from lddmm_torch.io.picture_grids import PictureGrid
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.results import (
    read_result,
    read_result_affine,
    read_result_grid,
    read_result_transform,
    transform_files,
)
from lddmm_torch.transforms.base import AffineTransform, Chain, Transform
from lddmm_torch.transforms.slices import affine_in_plane, plane_of


@dataclass(frozen=True)
class Step:
    """A result or a file, which carries things from its moving space to its fixed space, or `backwards`."""

    path: Path
    backwards: bool = False
    fsl: FslKind | None = None

    @classmethod
    def parse(cls, text: str) -> Step:
        """PATH, after `inverse:` or one of FSL's prefixes or both, in that order."""
        rest = text.removeprefix("inverse:")
        fsl = next((kind for kind in get_args(FslKind) if rest.startswith(f"{kind}:")), None)
        path = Path(rest.partition(":")[2] if fsl else rest).expanduser()
        if not path.exists():
            raise InputError(f"{path}: no such file or directory")
        if path.is_dir():
            read_result_affine(path)  # to refuse a folder that holds no result before anything else
        return cls(path, rest != text, fsl)

    @cached_property
    def _header(self) -> Header | None:
        """That of a lone field."""
        return read_header(self.path) if self.path.is_file() and is_image_file(self.path) else None

    def grid(self, *, at_start: bool) -> Grid | None:
        """The grid of the space where the step starts or ends, if its files tell."""
        moving = at_start != self.backwards
        if not self.path.is_dir():
            return self._header.grid if self._header and not moving else None
        grid = read_result_grid(self.path, moving=moving)
        name = read_result(self.path).get("inputs", {}).get("moving" if moving else "fixed", "")
        return PictureGrid(grid.shape, grid.affine) if grid and has_suffix(name, *PICTURES) else grid

    def point_map(self, start: Grid | None, end: Grid | None, *, from_start: bool) -> Transform:
        """The map of points from the step's start to its end, or from its end to its start."""
        inverse = from_start != self.backwards
        if self.path.is_dir():
            return read_result_transform(self.path, inverse=inverse)
        fixed, moving = (start, end) if self.backwards else (end, start)
        fsl = self.fsl or ("fsl" if self._header and self._header.intent.code >= FSL_FIELD else None)
        transform = read_fsl_transform(self.path, fixed, moving, fsl) if fsl else read_transform(self.path)
        return transform.inverse() if inverse else transform


@dataclass(frozen=True)
class Route:
    """Steps in the order in which an image or a point takes them."""

    steps: tuple[Step, ...]

    @classmethod
    def parse(cls, names: Sequence[str], *, inverse: bool = False) -> Route:
        steps = tuple(map(Step.parse, names))
        return cls(tuple(replace(step, backwards=not step.backwards) for step in steps[::-1]) if inverse else steps)

    def __str__(self) -> str:
        return ", then ".join("the inverse of " * step.backwards + str(step.path) for step in self.steps)

    @property
    def start(self) -> Grid | None:
        return self.steps[0].grid(at_start=True)

    @property
    def end(self) -> Grid | None:
        return self.steps[-1].grid(at_start=False)

    def for_points(self, start: Grid | None, end: Grid | None = None) -> Transform:
        """The map that sends points along the route."""
        return Chain(self._maps(start, end, from_start=True))

    @property
    def files(self) -> list[Path]:
        """All that it reads, which no output may replace."""
        return [file for step in self.steps for file in transform_files(step.path)]

    def for_images(self, start: Grid, end: Grid) -> Transform:
        """The map that finds, for a voxel at the route's end, where to sample the image at its start."""
        return Chain(self._maps(start, end, from_start=False)[::-1])

    def _maps(self, start: Grid | None, end: Grid | None, *, from_start: bool) -> list[Transform]:
        last = len(self.steps) - 1
        maps = [
            step.point_map(start if i == 0 else None, end if i == last else None, from_start=from_start)
            for i, step in enumerate(self.steps)
        ]
        if len({part.ndim for part in maps}) == 1:
            return maps
        # To ITK a slice that is not axial is a thin volume, so the affine beside its field is 3D.
        grids = [step.grid(at_start=step.backwards) for step in self.steps]
        plane = next((plane_of(grid) for grid in grids if grid is not None and grid.ndim == 2), None)
        for i, part in enumerate(maps):
            if part.ndim == 3:
                matrix = None
                if isinstance(part, AffineTransform) and plane is not None:
                    matrix = affine_in_plane(part.matrix, plane)
                if matrix is None:
                    raise InputError(f"{self.steps[i].path}: is 3D, but another transform in the chain is 2D")
                maps[i] = AffineTransform(matrix)
        return maps
