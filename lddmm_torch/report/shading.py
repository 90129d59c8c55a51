"""From voxel values to colours: grey, colour and tensor images, and maps of a quantity over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from scipy.ndimage import binary_fill_holes, gaussian_filter

from lddmm_torch.geometry.image import Image
from lddmm_torch.report.planes import probes, sample
from lddmm_torch.transforms.base import Transform
from lddmm_torch.transforms.tensors import reorient, to_matrices

_FAINT = 0.08  # of the window: what differs less from the background is not the subject
_BLANK = 0.004  # of the window: less than a grey level
_ANATOMY = 0.15  # how strongly the image shows through a map
_OUTSIDE = 0.22  # the brightness of a map where the image is blank


def mapped(transform: Transform, points: np.ndarray) -> np.ndarray:
    """T at world points (..., d)."""
    return transform.map_points(points.reshape(-1, points.shape[-1])).reshape(points.shape)


def _bytes(colours: np.ndarray) -> np.ndarray:
    return np.rint(255 * colours.clip(0, 1)).astype(np.uint8)


def _window(values: np.ndarray) -> tuple[float, float]:
    """The value that is black, and the distance from there to white."""
    low = np.percentile(values, 0.5) if values.size else 0.0
    if not (values > low).any():
        return float(low), 1.0
    floor, high = np.percentile(values[values > low], [0.5, 99.5])
    if low < 0 and 0 < high - floor < 3 * (floor - low):  # CT is padded with a value far below that of air
        low = floor
    return float(low), float(high - low)


class Painter:
    """Paints one image with one window, wherever it is sampled.

    Three channels are red, green and blue; other counts are averaged. Tensors show their principal direction (red
    right–left, green front–back, blue up–down), as bright as their fractional anisotropy.
    """

    def __init__(self, image: Image, *, tensors: bool = False) -> None:
        self.image, self.tensors = image, tensors
        values = self._shown(sample(image, probes(image.grid)))
        photograph = values.shape[-1] == 3 and image.array.dtype == np.uint8
        self._low, self._range = (0.0, 255.0) if photograph else _window(values[np.isfinite(values)])
        rim = np.concatenate([values.take([0, -1], a).reshape(-1, values.shape[-1]) for a in range(image.grid.ndim)])
        self._background = np.median(np.nan_to_num((rim - self._low) / self._range), axis=0).clip(0, 1)

    def _shown(self, values: np.ndarray) -> np.ndarray:
        if self.tensors:
            return values[..., [0, 2, 5]].mean(-1, keepdims=True)
        return values if values.shape[-1] == 3 else values.mean(-1, keepdims=True)

    def _windowed(self, points: np.ndarray, missing: np.ndarray | float) -> np.ndarray:
        values = (self._shown(sample(self.image, points)) - self._low) / self._range
        return np.where(np.isnan(values), missing, values).clip(0, 1)

    def _contrast(self, points: np.ndarray) -> np.ndarray:
        return np.abs(self._windowed(points, self._background) - self._background).max(-1)

    def subject(self, points: np.ndarray) -> np.ndarray:
        """Which world points (..., d) stand out from the background."""
        return self._contrast(points) > _FAINT

    def filled(self, points: np.ndarray) -> np.ndarray:
        """Which of a plane's points (H, W, d) are not in a black surround, such as masking leaves."""
        blank = self._windowed(points, 0).max(-1) < _BLANK
        return binary_fill_holes(gaussian_filter(blank.astype(float), 2) < 0.7)

    def paint(self, points: np.ndarray, transform: Transform | None = None) -> np.ndarray:
        """Bytes (..., 3) of the image at world points (..., d), or of image∘T."""
        sources = points if transform is None else mapped(transform, points)
        if not self.tensors:
            # A slide's white may go on past its edge, but a grey would pass for tissue.
            missing = self._background if len(self._background) == 3 else 0
            return _bytes(self._windowed(sources, missing)) * np.ones(3, np.uint8)
        tensors, colours = np.nan_to_num(sample(self.image, sources)), np.zeros(points.shape)
        tissue = tensors.any(-1)
        tensors = tensors[tissue]
        if transform is not None and tissue.any():
            step = self.image.grid.spacing.min() / 4
            changes = [mapped(transform, points[tissue] + step * axis) - sources[tissue] for axis in np.eye(3)]
            tensors = reorient(tensors, np.stack(changes, -1) / step)
        values, vectors = np.linalg.eigh(to_matrices(tensors))
        anisotropy = np.sqrt(1.5 * values.var(-1) / np.square(values).mean(-1))
        colours[tissue] = 1.4 * anisotropy[:, None] * np.abs(vectors[..., -1])
        return _bytes(colours)


def dimmed(pixels: np.ndarray) -> np.ndarray:
    """A picture that lines can be seen on."""
    return (pixels * 0.6).astype(np.uint8)


@dataclass(frozen=True)
class Scale:
    """A colour bar.

    Attributes:
        colours: the name of a matplotlib colour map.
        ticks: texts at equal distances, from its one end to the other.
        label: what it measures.
    """

    colours: str
    ticks: tuple[str, ...]
    label: str

    def bar(self) -> np.ndarray:
        """Bytes (1, 256, 3)."""
        return _bytes(colormaps[self.colours](np.linspace(0, 1, 256))[None, :, :3])

    def paint(self, shares: np.ndarray, under: np.ndarray, filled: np.ndarray | None = None) -> np.ndarray:
        """Bytes (H, W, 3) of places (H, W) along the bar, over a faint picture. Darker where it is not `filled`."""
        colours = colormaps[self.colours](shares.clip(0, 1))[..., :3]
        light = 1.0 if filled is None else gaussian_filter(np.where(filled, 1, _OUTSIDE), 1)[..., None]
        return _bytes(light * ((1 - _ANATOMY) * colours + _ANATOMY * under.mean(-1, keepdims=True) / 255))
