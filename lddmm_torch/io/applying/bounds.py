"""The error map of a result, read at the points that it moves."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from lddmm_torch.io.images.files import read_image
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.io.transforms.results import read_result_affine
from lddmm_torch.io.transforms.routes import Route
from lddmm_torch.transforms.interpolation import is_inside

COLUMN = "error_bound"


def error_file(route: Route) -> Path | None:
    """A chain has none, since the map of one step says nothing of the others."""
    path = route.steps[0].path / "error.nii.gz"
    return path if len(route.steps) == 1 and path.is_file() else None


def bounds_at(route: Route, before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
    """For points (N, d) and where they went: the bound, in the world that they went to. NaN beyond the map."""
    if (path := error_file(route)) is None:
        return None
    from scipy.ndimage import map_coordinates

    step, error = route.steps[0], read_image(path)
    index = error.grid.to_index(before if step.backwards else after)
    inside, bounds = is_inside(index, error.grid.shape), np.full(len(index), np.nan)
    bounds[inside] = map_coordinates(error.array, index[inside].T, order=1, mode="nearest")
    # The map lies on the fixed grid, but its distances are those of the moving world.
    scale = abs(np.linalg.det(read_result_affine(step.path).matrix)) ** (1 / error.grid.ndim)
    return bounds if step.backwards else bounds / scale


def bounds_path(output: Path) -> Path:
    """For points whose format has no room for a column."""
    return output.with_name(f"{output.name}.error.csv")


def write_bounds(bounds: np.ndarray, path: Path) -> None:
    write_table(path, ["point", COLUMN], ([n, f"{bound:.4g}"] for n, bound in enumerate(bounds, 1)))
