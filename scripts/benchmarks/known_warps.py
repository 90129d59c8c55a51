"""Pairs whose true map is known: an image, and the same under a random smooth displacement, each with its own noise."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from cases import Case
from scipy import ndimage
from skimage import data

from lddmm_torch import Grid, Image, write_image

Scales = Sequence[tuple[float, float]]
"""The width and the standard deviation of each part of a random field, in voxels."""

SMOOTH, ROUGH = [(40, 5)], [(30, 4), (9, 1.8), (4, 0.7)]
_LANDMARKS = 400


def random_field(random: np.random.Generator, shape: tuple[int, ...], scales: Scales) -> np.ndarray:
    parts = ((ndimage.gaussian_filter(random.standard_normal(shape, np.float32), w, mode="wrap"), s) for w, s in scales)
    return sum(part * (size / part.std()) for part, size in parts)


def warped(image: np.ndarray, scales: Scales, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The image at x + u(x), and u as (d, *shape)."""
    field = np.stack([random_field(random, image.shape, scales) for _ in image.shape])
    return ndimage.map_coordinates(image, np.indices(image.shape, np.float32) + field, order=1, mode="nearest"), field


def _pictures(random: np.random.Generator) -> Iterator[tuple[str, np.ndarray, Scales, float]]:
    """A family, a picture from 0 to 1, its motion and its noise."""
    for source in data.camera, data.cell, data.moon, data.coins:
        picture = ndimage.gaussian_filter(source().astype(np.float32), 1)[:512:2, :512:2]
        picture = (picture - picture.min()) / np.ptp(picture)
        yield "smooth", picture, SMOOTH, 0.03
        yield "rough", picture, ROUGH, 0.01
        yield "noisy", picture[::2, ::2], [(15, 1.5)], 0.15
    for size in 32, 48, 96, 160:
        levels = np.digitize(random_field(random, (160, 160), [(14, 1)]), [-0.8, 0, 0.8]) / 3
        yield "flat", ndimage.gaussian_filter(levels, 0.8), ROUGH[:2], 0.01
        radius = np.hypot(*(np.indices((size, size)) - size / 2))
        yield "plain", np.clip(0.3 * size - radius, 0, 1), [(size / 4, size / 16)], 0
        cells = ndimage.gaussian_filter(1.0 * (random.random((128, 128)) < size / 40_000 + 0.001), 4)
        yield "cells", cells / cells.max(), [(25, 1.5)], 0.12
    for size in 32, 48, 64, 96, 128, 160:
        across = np.indices((size, size)) / size - 0.5
        scales = [(size / 4, size / 20)]
        yield "plain", np.exp(-np.square(across).sum(0) / 0.04), scales, 0
        yield "plain", np.clip((0.25 - np.abs(across).max(0)) * size, 0, 1), scales, 0
        yield "plain", np.clip((0.3 - np.hypot(*across)) * size, 0, 1), scales, 0


def made_cases(folder: Path) -> dict[str, Case]:
    """As those of cases.json, with landmarks anywhere on the subject and not only on its features."""
    random, cases = np.random.default_rng(0), {}
    for number, (kind, picture, scales, noise) in enumerate(_pictures(random)):
        name, (fixed, field) = f"known-{kind}-{number}", warped(picture, scales, random)
        case = cases[name] = {"init": "affine" if number % 2 else "none"}
        index = np.argwhere(ndimage.binary_erosion(np.ones(fixed.shape), iterations=len(fixed) // 10) & (fixed > 0.1))
        index = random.permutation(index)[:_LANDMARKS]
        for role, image, points in ("fixed", fixed, index), ("moving", picture, index + field[:, *index.T].T):
            case[role], case[f"{role}_points"] = folder / f"{name}-{role}.nii", folder / f"{name}-{role}.txt"
            values = (image + noise * random.standard_normal(image.shape)).astype(np.float32)
            write_image(Image(values, Grid(image.shape, np.eye(3))), case[role])
            np.savetxt(case[f"{role}_points"], -points, header=f"point\n{len(points)}", comments="")  # in ITK's frame
    return cases
