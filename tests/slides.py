"""Stained slides of any size, made tile by tile, and a known transform between two of them."""

import numpy as np
import tifffile
from scipy import ndimage

_NOISE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(509, 521)), 1.2, mode="wrap")
_NOISE = (_NOISE / _NOISE.std()).astype(np.float32)


def stain(x, y, size, finest=2):
    """RGB (..., 3) at columns x and rows y: a lobed section with texture at every scale from `finest` pixels up."""
    scales = [scale for scale in finest * 3.0 ** np.arange(9) if scale < size / 20]
    texture = sum(
        ndimage.map_coordinates(_NOISE, [y / s + 37 * n, x / s + 91 * n], order=1, mode="grid-wrap")
        for n, s in enumerate(scales)
    ) / np.sqrt(len(scales))
    u, v = x / size - 0.5, y / size - 0.5
    inside = np.clip((0.4 + 0.03 * np.sin(3 * np.arctan2(v, u)) - np.hypot(u, 1.1 * v)) * 200, 0, 1)
    density = inside * np.clip(0.5 + 0.2 * texture, 0, 1)
    return (245 - density[..., None] * np.float32([110, 200, 90])).astype(np.uint8)


def motion(x, y, size):
    """From pixels of the fixed slide to those of the moving one: a turn of 12°, a shift and a bend."""
    u, v, (c, s) = x / size - 0.5, y / size - 0.5, (np.cos(0.21), np.sin(0.21))
    u, v = c * u - s * v + 0.02 + 0.008 * np.sin(9 * v), s * u + c * v - 0.01 + 0.008 * np.cos(7 * u)
    return (u + 0.5) * size, (v + 0.5) * size


def picture(size, is_fixed, finest=2):
    y, x = np.mgrid[:size, :size].astype(np.float32)
    return stain(*(motion(x, y, size) if is_fixed else (x, y)), size, finest)


def binned(array, factor):
    rows, columns = (n // factor for n in array.shape[:2])
    parts = array[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor, -1)
    return parts.mean((1, 3)).round().astype(array.dtype).reshape(rows, columns, *array.shape[2:])


def write_slide(path, array, factors=(1, 2, 4), microns=0.5, compression="zlib"):
    sizes = {"PhysicalSizeX": microns, "PhysicalSizeY": microns} if microns else {}
    with tifffile.TiffWriter(path, ome=True) as file:
        for factor in factors:
            own = {"subfiletype": 1} if factor > 1 else {"subifds": len(factors) - 1, "metadata": sizes}
            file.write(binned(array, factor), photometric="rgb", tile=(256, 256), compression=compression, **own)
    return path
