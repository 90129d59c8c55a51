"""A texture with a planted change of any size, and outlines with planted modes."""

import numpy as np

from lddmm_torch import Grid, Image, Mesh

GRID = Grid.regular((56, 60))
_WAVES = np.random.default_rng(0).normal(0, 0.35, (24, 2)), np.random.default_rng(1).uniform(0, 7, 24)


def pattern(points):
    inside = 0.5 + 0.5 * np.tanh(24 - np.linalg.norm(points - [27.5, 29.5], axis=-1))
    return (inside * (2 + np.sin(points @ _WAVES[0].T + _WAVES[1]).mean(-1) * 4)).astype(np.float32)


def swelling(points, size, centre=(26, 30)):
    offset = points - centre
    return points - size * offset * np.exp(-np.square(offset).sum(-1, keepdims=True) / 160) / 4


def tissue():
    return Image(pattern(GRID.points()), GRID)


def bumped(size):
    return Image(pattern(swelling(GRID.points(), size)), GRID)


def outline(count=24, first=0.0, lobes=0.0):
    angles = first + np.arange(count) * 2 * np.pi / count
    radii = 1 + 0.15 * np.cos(angles + 1) + lobes * np.cos(3 * angles)
    return np.c_[radii * np.cos(angles), 0.6 * radii * np.sin(angles) + 0.15 * np.cos(2 * angles)]


def curve(points):
    return Mesh(points, np.c_[np.arange(len(points)), np.roll(np.arange(len(points)), -1)])


def share(found, truth, start):
    """The error as a share of the change from the start."""
    return np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(np.asarray(start) - truth)
