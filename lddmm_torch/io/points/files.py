"""Reading files of points, and writing them again with the points moved."""

from __future__ import annotations

import json
import warnings
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import write_npy
from lddmm_torch.io.points.frames import with_frame
from lddmm_torch.io.points.geojson import open_geojson
from lddmm_torch.io.points.landmarks import ELASTIX_START, open_elastix, open_markups, open_tps
from lddmm_torch.io.points.point_file import Frame, PointFile
from lddmm_torch.io.points.tables import open_point_table
from lddmm_torch.io.refusals import PathLike, existing_file, has_suffix, naming
from lddmm_torch.io.text.decoding import SPREADSHEETS, read_text
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.transforms.slices import into_plane, plane_of

POINT_SUFFIXES = (".csv", ".tsv", ".txt", ".pts", ".xyz", ".dat", ".npy", ".fcsv", ".json", ".geojson", ".tps")


def is_point_file(path: PathLike) -> bool:
    return has_suffix(path, *POINT_SUFFIXES, *SPREADSHEETS)  # reading one of those says what to do with it


def _open_array(path: Path) -> PointFile:
    array = np.lib.format.open_memmap(path, mode="r")  # refuses pickles, and a header that outruns its file
    if array.dtype.kind not in "iuf" or array.ndim not in (2, 3):
        raise InputError(f"expected numbers of shape (N, d) or (specimens, N, d), not {array.dtype} {array.shape}")
    require_memory(8 * array.size, "reading it")
    shape, stored = array.shape, np.array(array, dtype=np.float64).reshape(-1, array.shape[-1])

    def rewrite(moved: np.ndarray, target: Path) -> None:
        write_npy(moved.reshape(shape), target)

    return PointFile(path, stored, None, rewrite, tuple(np.arange(len(stored)).reshape(-1, shape[-2] or 1)))


def read_point_file(path: PathLike) -> PointFile:
    """A file of points in any known format, ready to be written again with the points moved."""
    path = existing_file(path)
    with naming(path, "a file of points"):
        if has_suffix(path, ".npy"):
            return _open_array(path)
        text = read_text(path)
        if has_suffix(path, ".json", ".geojson"):
            document = json.loads(text)
            return (open_geojson if isinstance(document, list) or "type" in document else open_markups)(path, document)
        if has_suffix(path, ".tps"):
            return open_tps(path, text)
        return open_elastix(path, text) if ELASTIX_START.match(text) else open_point_table(path, text)


def _landmarks(file: PointFile, points: np.ndarray) -> np.ndarray:
    if len(counts := sorted({len(rows) for rows in file.specimens})) > 1:
        raise InputError(f"{file.path}: the specimens have from {counts[0]} to {counts[-1]} landmarks")
    points = points[np.stack(file.specimens)] if file.specimens else points[None]
    if not points.size:
        raise InputError(f"{file.path}: holds no landmarks")
    missing = np.isnan(points).any(axis=-1)
    complete = ~missing.any(axis=1)
    if not complete.all():
        specimen, point = np.argwhere(missing)[0] + 1
        cause = f"{file.path}: point {point}{f' of specimen {specimen}' * (len(points) > 1)} is missing"
        if not complete.any():
            raise InputError(cause)
        count = np.count_nonzero(~complete)
        warnings.warn(f"{cause}; {count} specimen(s) with gaps are left out", InputWarning, stacklevel=1)
    return points[complete] if len(points) > 1 else points[0]


def read_points(path: PathLike) -> np.ndarray:
    """Landmarks (N, d), or (specimens, N, d) from a file with several. RAS if the format has a frame."""
    return points_in(read_point_file(path))


def points_in(file: PointFile) -> np.ndarray:
    return _landmarks(file, file.stored if file.frame in ("index", "pixel") else file.in_world())


def write_points(points: np.ndarray, path: PathLike, frame: Frame | None = None) -> None:
    """Write landmarks (N, d) as a table whose headings state the frame that they are in, as 3D Slicer's do."""
    headings = frame if frame in ("ras", "lps") else "xyz"
    write_table(path, list(headings[: points.shape[1]]), points.tolist())


def read_image_points(path: PathLike, grid: Grid, *, frame: Frame | None = None) -> np.ndarray:
    """Landmarks (N, grid.ndim) in the world of the image on which they were placed."""
    file = with_frame(read_point_file(path), frame, grid)
    points = _landmarks(file, file.in_world(grid))
    if points.ndim > 2:
        raise InputError(f"{path}: holds {len(points)} specimens, where one is needed")
    if points.shape[1] < grid.ndim:
        raise InputError(f"{path}: the points are 2D but the image is 3D")
    return into_plane(points, plane_of(grid))[:, :2] if points.shape[1] > grid.ndim else points
