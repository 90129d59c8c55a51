"""Whole commands on two made-up slides with a known transform: time, memory, and the error in full-size pixels."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from commands import measure
from scipy.ndimage import gaussian_filter

from lddmm_torch import read_transform

SIDES = 7_750, 24_500  # 60 and 600 megapixels
MICRONS, TILE, LEVELS = 0.5, 512, (1, 4, 16)
LDDMM = sys.executable, "-P", "-m", "lddmm_torch"
_NOISE = torch.from_numpy(gaussian_filter(np.random.default_rng(0).normal(size=(1000, 1000)), 1.2) * 4.2).float()


def motion(x: torch.Tensor, y: torch.Tensor, side: int) -> tuple[torch.Tensor, torch.Tensor]:
    """From fixed pixels to moving ones: a turn of 12°, a shift, a bend and a ripple."""
    u, v, (c, s) = x / side - 0.5, y / side - 0.5, (np.cos(0.21), np.sin(0.21))
    across = c * u - s * v + 0.02 + 0.008 * (9 * v).sin() + 0.0004 * (70 * v).sin()
    return (across + 0.5) * side, (s * u + c * v - 0.01 + 0.008 * (7 * u).cos() + 0.5) * side


def _octaves(x: torch.Tensor, y: torch.Tensor, scales: list[float]) -> torch.Tensor:
    at, texture = torch.stack([x, y], -1)[None], torch.zeros_like(x)
    for scale in scales:
        place = (at / (500 * scale) + 0.37 * np.log(scale)) % 2 - 1
        texture += torch.nn.functional.grid_sample(_NOISE[None, None], place, align_corners=False)[0, 0]
    return texture


def _tiles(side: int, factor: int, is_fixed: bool) -> Iterator[np.ndarray]:
    """A level has the octaves that its pixels can show. What is smooth is computed at a few nodes of each tile."""
    scales = [scale for scale in 3 * 4.0 ** np.arange(6) if factor <= scale < side / 30]
    nodes = (torch.linspace(0, TILE - 1, 65) + 0.5) * factor - 0.5
    for top in range(0, side // factor, TILE):
        for left in range(0, side // factor, TILE):
            y, x = torch.meshgrid(nodes + top * factor, nodes + left * factor, indexing="ij")
            x, y = motion(x, y, side) if is_fixed else (x, y)
            u, v = x / side - 0.5, y / side - 0.5
            inside = ((0.42 + 0.03 * (3 * v.atan2(u)).sin() - u.hypot(1.1 * v)) * 200).clamp(0, 1)
            smooth = torch.stack([x, y, inside, _octaves(x, y, [s for s in scales if s > 16 * factor])])[None]
            x, y, inside, texture = torch.nn.functional.interpolate(smooth, TILE, mode="bilinear", align_corners=True)[
                0
            ]
            texture += _octaves(x, y, [s for s in scales if s <= 16 * factor])
            density = inside * (0.5 + 0.1 * texture).clamp(0, 1)
            colours = (110, 200, 90) if is_fixed else (160, 150, 60)
            yield np.stack([(245 - colour * density).byte().numpy() for colour in colours], -1)


def write_slide(path: Path, side: int, is_fixed: bool) -> None:
    first = {"subifds": len(LEVELS) - 1, "metadata": {"PhysicalSizeX": MICRONS, "PhysicalSizeY": MICRONS}}
    with tifffile.TiffWriter(path, bigtiff=True, ome=True) as file:
        for factor in LEVELS:
            own = first if factor == 1 else {"subfiletype": 1}
            layout = {"shape": (side // factor, side // factor, 3), "dtype": np.uint8, "tile": (TILE, TILE)}
            file.write(_tiles(side, factor, is_fixed), photometric="rgb", compression="jpeg", **layout, **own)


def errors(result: Path, side: int) -> dict[str, float]:
    pixels = side * (0.5 + np.random.default_rng(0).uniform(-0.25, 0.25, (2000, 2)))
    found = read_transform(result / "warp.nii.gz").map_points(-MICRONS / 1e3 * pixels) / (-MICRONS / 1e3)
    gaps = np.linalg.norm(found - np.stack(motion(*torch.from_numpy(pixels).T, side), 1), axis=1)
    return {"median_error": float(np.median(gaps)), "error_99": float(np.percentile(gaps, 99))}


def one_size(side: int, folder: Path, device: str) -> dict[str, dict]:
    fixed, moving, result = folder / "fixed.ome.tif", folder / "moving.ome.tif", folder / "result"
    write_slide(fixed, side, is_fixed=True)
    write_slide(moving, side, is_fixed=False)
    cost = measure([*LDDMM, "register", fixed, moving, "-o", result, "--device", device])
    found = {"register": cost._asdict() | errors(result, side)}
    for name in "warped.ome.tif", "warped.ome.zarr":
        found[name] = measure([*LDDMM, "apply", result, moving, "-o", folder / name, "--fill", "245"])._asdict()
    return found


def run(device: str) -> dict[str, dict]:
    found = {}
    for side in SIDES:
        with tempfile.TemporaryDirectory() as folder:
            found[f"{side}×{side}"] = one_size(side, Path(folder), device)
    return found
