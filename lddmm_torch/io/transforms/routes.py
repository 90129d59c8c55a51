"""The way from one space to another through results and transform files, as a command line names it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import get_args

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.files import PICTURES, is_image_file, read_header
from lddmm_torch.io.images.nifti_headers import FSL_FIELD
from lddmm_torch.io.images.picture_grids import PictureGrid
from lddmm_torch.io.output import RECORD
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.transforms.files import read_transform, stated_grids
from lddmm_torch.io.transforms.fsl import FslKind, read_fsl_transform
from lddmm_torch.io.transforms.results import (
    read_result,
    read_result_affine,
    read_result_grid,
    read_result_transform,
    transform_files,
)
from lddmm_torch.io.transforms.series import REFERENCE, frame_files, holds_series, series_grids
from lddmm_torch.transforms.base import AffineTransform, Chain, DisplacementTransform, Transform
from lddmm_torch.transforms.slices import affine_in_plane, plane_of


@dataclass(frozen=True)
class Step:
    """A file that carries things from its moving space to its fixed space, or `backwards`."""

    path: Path
    backwards: bool = False
    fsl: FslKind | None = None

    @cached_property
    def grids(self) -> tuple[Grid | None, Grid | None]:
        """Of the fixed space and of the moving space, as far as its files tell."""
        return stated_grids(self.path)

    @property
    def files(self) -> list[Path]:
        return [self.path]

    def grid(self, *, at_start: bool) -> Grid | None:
        return self.grids[at_start != self.backwards]

    def point_map(self, start: Grid | None, end: Grid | None, *, from_start: bool) -> Transform:
        """The map of points from the step's start to its end, or from its end to its start."""
        fixed, moving = (start, end) if self.backwards else (end, start)
        return self._read(fixed, moving, inverse=from_start != self.backwards)

    def _read(self, fixed: Grid | None, moving: Grid | None, *, inverse: bool) -> Transform:
        is_marked = is_image_file(self.path) and read_header(self.path).intent.code >= FSL_FIELD
        fsl = self.fsl or ("fsl" if is_marked else None)
        transform = read_fsl_transform(self.path, fixed, moving, fsl) if fsl else read_transform(self.path)
        return transform.inverse() if inverse else transform


class _Identity(Step):
    grids = None, None

    def _read(self, fixed: Grid | None, moving: Grid | None, *, inverse: bool) -> Transform:
        return AffineTransform(np.eye(1 + max((grid.ndim for grid in (fixed, moving) if grid), default=3)))


class _Result(Step):
    """Of `lddmm register` or `lddmm match`."""

    @cached_property
    def grids(self) -> tuple[Grid | None, Grid | None]:
        return self._grid("fixed"), self._grid("moving")

    @property
    def files(self) -> list[Path]:
        return transform_files(self.path)

    def _grid(self, role: str) -> Grid | None:
        grid = read_result_grid(self.path, moving=role == "moving")
        name = read_result(self.path).get("inputs", {}).get(role, "")
        return PictureGrid(grid.shape, grid.affine) if grid and has_suffix(name, *PICTURES) else grid

    def _read(self, fixed: Grid | None, moving: Grid | None, *, inverse: bool) -> Transform:
        return read_result_transform(self.path, inverse=inverse)


class SeriesStep(Step):
    """The result of `lddmm series`, which is another step for each frame."""

    @cached_property
    def grids(self) -> tuple[Grid, Grid]:
        return series_grids(self.path)

    @cached_property
    def frames(self) -> list[Step]:
        return [Step(file, self.backwards) for file in frame_files(self.path)]

    @property
    def files(self) -> list[Path]:
        return [self.path / RECORD, self.path / REFERENCE, *(frame.path for frame in self.frames)]

    def _read(self, fixed: Grid | None, moving: Grid | None, *, inverse: bool) -> Transform:
        example = self.frames[-1].path
        raise InputError(f"{self.path}: holds a transform for each frame, and one is needed here, such as {example}")


def _step(text: str) -> Step:
    """PATH, after `inverse:` or one of FSL's prefixes or both, in that order."""
    rest = text.removeprefix("inverse:")
    fsl = next((kind for kind in get_args(FslKind) if rest.startswith(f"{kind}:")), None)
    path = Path(rest.partition(":")[2] if fsl else rest).expanduser()
    if not path.exists():
        if rest == "identity":
            return _Identity(path)
        raise InputError(f"{path}: no such file or directory")
    if not path.is_dir():
        return Step(path, rest != text, fsl)
    if holds_series(path):
        return SeriesStep(path, rest != text)
    read_result_affine(path)  # to refuse a folder that holds no result before anything else
    return _Result(path, rest != text)


@dataclass(frozen=True)
class Route:
    """Steps in the order in which an image or a point takes them."""

    steps: tuple[Step, ...]

    @classmethod
    def parse(cls, names: Sequence[str], *, inverse: bool = False) -> Route:
        steps = tuple(map(_step, names))
        return cls(tuple(replace(step, backwards=not step.backwards) for step in steps[::-1]) if inverse else steps)

    def __str__(self) -> str:
        return ", then ".join("the inverse of " * step.backwards + str(step.path) for step in self.steps)

    @property
    def start(self) -> Grid | None:
        return self.steps[0].grid(at_start=True)

    @property
    def end(self) -> Grid | None:
        return self.steps[-1].grid(at_start=False)

    @property
    def series(self) -> SeriesStep | None:
        return next((step for step in self.steps if isinstance(step, SeriesStep)), None)

    def for_points(self, start: Grid | None, end: Grid | None = None) -> Transform:
        """The map that sends points along the route."""
        return Chain(self._maps(start, end, from_start=True))

    @property
    def files(self) -> list[Path]:
        """All that it reads, which no output may replace."""
        return [file for step in self.steps for file in step.files]

    def for_images(self, start: Grid | None, end: Grid) -> Transform:
        """The map that finds, for a voxel at the route's end, where to sample the image at its start."""
        return Chain(self._maps(start, end, from_start=False)[::-1])

    def for_frames(self, start: Grid, end: Grid) -> Iterator[Transform]:
        """`for_images` for each frame of its `series`. The steps after that are followed once for all frames."""
        series = self.series
        assert series is not None
        at = self.steps.index(series)
        route = Route((*self.steps[:at], series.frames[0], *self.steps[at + 1 :]))
        maps = route._maps(start, end, from_start=False)
        later = maps[:at:-1]
        if later and later[0].ndim == end.ndim:
            later = [DisplacementTransform(Chain(later).displacement(end))]
        for frame in series.frames:
            own = frame.point_map(None, None, from_start=False)
            if own.ndim > maps[at].ndim:
                own = _in_plane(own, series.grids[0], frame)
            yield Chain([*later, own, *maps[:at][::-1]])

    def _maps(self, start: Grid | None, end: Grid | None, *, from_start: bool) -> list[Transform]:
        last = len(self.steps) - 1
        maps = [
            step.point_map(start if i == 0 else None, end if i == last else None, from_start=from_start)
            for i, step in enumerate(self.steps)
        ]
        if len({part.ndim for part in maps}) == 1:
            return maps
        grids = (step.grids[0] for step in self.steps)
        flat = next((grid for grid in grids if grid is not None and grid.ndim == 2), None)
        return [
            _in_plane(part, flat, step) if part.ndim == 3 else part for part, step in zip(maps, self.steps, strict=True)
        ]


def _in_plane(part: Transform, grid: Grid | None, step: Step) -> Transform:
    """To ITK a slice that is not axial is a thin volume, so the affine beside its field is 3D."""
    if (
        isinstance(part, AffineTransform)
        and grid
        and (matrix := affine_in_plane(part.matrix, plane_of(grid))) is not None
    ):
        return AffineTransform(matrix)
    raise InputError(f"{step.path}: is 3D, but another transform in the chain is 2D")
