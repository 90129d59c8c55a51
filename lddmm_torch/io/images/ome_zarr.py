"""OME-Zarr images. Versions 0.4 and 0.5 are read, and 0.4, which more viewers open, is written."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.io.images.header import ChannelKind, Header, VoxelReader, flip_lps, flip_lps_matrix
from lddmm_torch.io.images.levels import Level, StoredArray, reduced_grid, zarr_library
from lddmm_torch.io.images.picture_grids import PictureGrid, is_in_pixels
from lddmm_torch.io.images.pictures import warn_of_others
from lddmm_torch.io.text.units import unit_size

ZARR = (".zarr",)
_VERSIONS = "0.4", "0.5"
_COLOURS = "FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00"


def _description(path: Path) -> tuple[Path, dict[str, Any]]:
    """The group that holds the image, and its OME attributes."""
    stated = dict(zarr_library().open_group(path, mode="r").attrs)
    stated = stated.get("ome", stated)
    if "plate" in stated or "well" in stated:
        raise InputError("holds a plate or a well; give the folder of one field, with a name that ends in .zarr")
    if "bioformats2raw.layout" in stated and "multiscales" not in stated:
        warn_of_others(path, sum(folder.name.isdecimal() for folder in path.iterdir()))
        return _description(path / "0")
    if not stated.get("multiscales"):
        raise InputError("is a Zarr group, but describes no OME-Zarr image")
    if (version := stated.get("version", stated["multiscales"][0].get("version", "0.4"))) not in _VERSIONS:
        raise InputError(f"is OME-Zarr {version}, and only {' and '.join(_VERSIONS)} are read")
    return path, stated


def _letters(axes: Sequence[dict[str, Any]]) -> list[str]:
    """X, Y and Z by their names, or else from the last backwards; T for time, and C for any other."""
    names = [axis["name"].upper() for axis in axes]
    kinds = [
        a.get("type") or ("space" if n in "XYZ" else "time" * (n == "T")) for a, n in zip(axes, names, strict=True)
    ]
    space = [name for name, kind in zip(names, kinds, strict=True) if kind == "space"]
    if len(space) not in (2, 3):
        raise InputError(f"has {len(space)} axes of space, where an image has 2 or 3")
    usual = "ZYX"[-len(space) :]
    order = iter(space if set(space) == set(usual) else usual)
    return [next(order) if kind == "space" else "T" if kind == "time" else "C" for kind in kinds]


def _scale_and_offset(count: int, *holders: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    scale, offset = np.ones(count), np.zeros(count)
    for step in (step for holder in holders for step in holder.get("coordinateTransformations") or ()):
        if step["type"] == "scale":
            scale, offset = scale * step["scale"], offset * step["scale"]
        elif step["type"] == "translation":
            offset = offset + step["translation"]
        elif step["type"] != "identity":
            raise InputError(f"places the image by a transformation of type {step['type']!r}, which is not read")
    return scale, offset


def open_zarr(path: Path) -> tuple[Header, VoxelReader, tuple[Level, ...]]:
    folder, stated = _description(path)
    image = stated["multiscales"][0]
    letters, datasets = _letters(image["axes"]), image["datasets"]
    if not all((folder / each["path"]).resolve().is_relative_to(folder.resolve()) for each in datasets):
        raise InputError("names a level outside its own folder")
    openers = [partial(zarr_library().open_array, (folder / each["path"]).absolute(), mode="r") for each in datasets]
    arrays = [opener() for opener in openers]
    sizes = dict(zip(letters, arrays[0].shape, strict=True))
    extra = [axis for axis in "CT" if sizes.get(axis, 1) > 1]
    if len(extra) > 1 or len(sizes) < len(letters) or arrays[0].dtype.kind not in "biuf":
        raise InputError(f"an array of {arrays[0].dtype} with axes {''.join(letters)} is not an image or a series")
    space = [letters.index(axis) for axis in "XYZ"[: 2 + (sizes.get("Z", 1) > 1)]]
    stated_units = [axis.get("unit") for axis in image["axes"]]
    # An axis that states no unit, beside one that does, is in the same.
    usual = next((stated_units[axis] for axis in space if stated_units[axis]), "pixel")
    units = np.array([unit_size(stated_units[axis] or usual, path) for axis in space])
    axes = "".join("C" if letter in extra else "_" if letter == "C" else letter for letter in letters)
    channels, places = sizes[extra[0]] if extra else 1, [_scale_and_offset(len(axes), d, image) for d in datasets]
    grids = [
        Grid(
            tuple(array.shape[axis] for axis in space),
            flip_lps_matrix(len(space)) @ homogeneous(np.diag(scale[space] * units), offset[space] * units),
        )
        for array, (scale, offset) in zip(arrays, places, strict=True)
    ]
    if all(np.array_equal(offset, places[0][1]) for _, offset in places):  # the writer has left the levels' offsets out
        grids = [reduced_grid(grids[0], grid.shape, grid.spacing / grids[0].spacing) for grid in grids]
    levels = tuple(
        Level(grid, StoredArray(opener, axes, channels)) for grid, opener in zip(grids, openers, strict=True)
    )
    kind: ChannelKind = "scalar" if not extra else "series" if extra == ["T"] else "colour"
    names = tuple(str(each.get("label") or "") for each in (stated.get("omero") or {}).get("channels", ()))
    time_step = 1.0
    if kind == "series":
        time = letters.index("T")
        time_step = places[0][0][time] * unit_size(stated_units[time] or "s", path, is_time=True)
    header = Header(
        PictureGrid(grids[0].shape, grids[0].affine),
        channels,
        arrays[0].dtype.newbyteorder("="),
        kind,
        time_step=time_step,
        channel_names=names if any(names) else (),
    )
    return header, levels[0].voxels, levels


def describe(group: Any, header: Header, grids: Sequence[Grid], ranges: np.ndarray) -> None:
    """Make an image of a group whose arrays "0", "1", … have a first axis of channels, unless there is just one."""
    from ome_zarr.format import FormatV04
    from ome_zarr.writer import write_multiscales_metadata

    grid, signs = header.grid, flip_lps(header.grid.ndim)
    is_upright = np.allclose(grid.affine[:-1, :-1] / grid.spacing, np.diag(signs), atol=1e-6)
    if not is_upright:
        message = "OME-Zarr keeps no orientation, so this image's place in the world is lost"
        warnings.warn(message, InputWarning, stacklevel=1)
    factor, unit = (1.0, {}) if is_in_pixels(grid) else (1e3, {"unit": "micrometer"})
    axes = [{"name": name, "type": "space"} | unit for name in "zyx"[-grid.ndim :]]
    if lead := int(header.channels > 1):
        axes.insert(
            0, {"name": "t", "type": "time", "unit": "second"} if header.is_series else {"name": "c", "type": "channel"}
        )

    def placement(level: Grid) -> list[dict[str, Any]]:
        first = grid.to_index(level.affine[:-1, -1]) * grid.spacing + is_upright * signs * grid.affine[:-1, -1]
        scale, offset = ([float(f"{factor * x:.12g}") + 0.0 for x in each[::-1]] for each in (level.spacing, first))
        return [
            {"type": "scale", "scale": [header.time_step] * lead + scale},
            {"type": "translation", "translation": [0.0] * lead + offset},
        ]

    count = 1 if header.is_series else header.channels
    names = header.channel_names
    if len(names) != count:
        names = ("Red", "Green", "Blue") if header.is_rgb else ("",) * count
    shown = [
        {
            "label": name,
            "color": _COLOURS[number % len(_COLOURS)] if count > 1 else "FFFFFF",
            "window": {"min": low, "max": high, "start": low, "end": high},
            "active": True,
        }
        for number, (name, (low, high)) in enumerate(zip(names, ranges.tolist(), strict=False))
    ]
    datasets = [{"path": str(n), "coordinateTransformations": placement(level)} for n, level in enumerate(grids)]
    write_multiscales_metadata(
        group, datasets, FormatV04(), axes, name="image", metadata={"omero": {"channels": shown}}
    )
