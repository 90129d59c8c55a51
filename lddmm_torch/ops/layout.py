"""The arguments that the operations share.

Everything in `ops` is three-dimensional and in voxels: a 2D image is a volume one voxel thick along its first axis.
Scalar images are (batch, channel, Z, Y, X). Points and vectors have a last axis of four lanes, (z, y, x, 0), so that
one of them is one SIMD register on a CPU and one load on a GPU.
"""

from __future__ import annotations

import functools
import math
import mmap
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

LANES = 4
Gain = tuple[float, ...]
UNIT_GAIN: Gain = (1.0, 1.0, 1.0)
KNEE = 0.7  # the squeezing at which the barrier of `distortion` begins, where 1 is a collapsed cell
_LARGE_BUFFER = 128 << 20  # bytes; below this, the fewer page faults of huge pages matter more than memory


def index_grid(shape: Sequence[int], like: Tensor) -> Tensor:
    """The identity map, of shape (1, Z, Y, X, 4)."""
    grid = like.new_zeros((1, *shape, LANES))
    for axis, size in enumerate(shape):
        grid[..., axis] = torch.arange(size, dtype=like.dtype, device=like.device).view(-1, *[1] * (2 - axis))
    return grid


def affine_image(points: Tensor, matrix: Tensor) -> Tensor:
    """Points (..., 4) under a homogeneous 4×4 matrix."""
    # Autocast or TF32 would round a product of matrices, and misplace a point by a tenth of a voxel or more.
    columns = pad(matrix[:3].T, (0, 1))
    image = torch.addcmul(columns[3], points[..., :1], columns[0])
    return image.addcmul_(points[..., 1:2], columns[1]).addcmul_(points[..., 2:3], columns[2])


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix (outputs, inputs) whose rows each have one short run of entries: a filter along one axis."""

    matrix: np.ndarray
    _tensors: dict[tuple[torch.device, torch.dtype], Tensor] = field(default_factory=dict, repr=False)

    @classmethod
    def linear(cls, positions: np.ndarray, inputs: int) -> Band:
        """Linear interpolation at the given indices, constant beyond the ends."""
        return cls(np.maximum(1 - np.abs(np.clip(positions, 0, inputs - 1)[:, None] - np.arange(inputs)), 0))

    @cached_property
    def transposed(self) -> Band:
        return Band(self.matrix.T)

    @cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The first column of each row's run, and the runs (outputs, taps), all of one length."""
        used = self.matrix != 0
        first = used.argmax(1)
        taps = int(np.where(used.any(1), used.shape[1] - used[:, ::-1].argmax(1) - first, 1).max())
        first = np.minimum(first, used.shape[1] - taps)
        return first, np.take_along_axis(self.matrix, first[:, None] + np.arange(taps), 1).astype(np.float32, order="C")

    @cached_property
    def sliding_columns(self) -> np.ndarray:
        """The runs transposed, if most begin one column after the last and none later, as in a blur; else empty."""
        first, weights = self.runs
        steps = np.diff(first)
        slides = np.isin(steps, (0, 1)).all() and 2 * steps.sum() > len(first)
        return np.ascontiguousarray(weights.T if slides else np.empty((0, 0), np.float32))

    def tensor(self, like: Tensor) -> Tensor:
        key = like.device, like.dtype
        if key not in self._tensors:
            self._tensors[key] = torch.tensor(self.matrix, dtype=like.dtype, device=like.device)
        return self._tensors[key]


Bands = tuple[Band, ...]


def transposed(bands: Bands) -> Bands:
    return tuple(band.transposed for band in bands)


@dataclass(frozen=True, eq=False)
class Placement:
    """How the voxels of a warped image lie among the nodes of a map.

    Voxel i has node index `first + step·i` along each axis. The map is linear between nodes, constant beyond them.
    """

    shape: tuple[int, ...]
    nodes: tuple[int, ...]
    first: tuple[float, ...] = (0.0, 0.0, 0.0)
    step: tuple[float, ...] = (1.0, 1.0, 1.0)

    @classmethod
    def spanning(cls, shape: Sequence[int], nodes: Sequence[int]) -> Placement:
        """The outermost nodes lie on the outermost voxels."""
        step = tuple((m - 1) / max(n - 1, 1) for n, m in zip(shape, nodes, strict=True))
        return cls(tuple(shape), tuple(nodes), step=step)

    @cached_property
    def positions(self) -> tuple[np.ndarray, ...]:
        axes = zip(self.shape, self.nodes, self.first, self.step, strict=True)
        return tuple(np.clip(first + step * np.arange(n), 0, m - 1).astype(np.float64) for n, m, first, step in axes)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Two tables with a row for each axis: the node before each voxel, and the fraction of the way to the next."""
        positions = np.zeros((3, max(self.shape)))
        for row, at in zip(positions, self.positions, strict=True):
            row[: len(at)] = at
        return positions.astype(np.int64), (positions % 1).astype(np.float32)

    @cached_property
    def bands(self) -> Bands:
        return tuple(Band.linear(at, m) for at, m in zip(self.positions, self.nodes, strict=True))


@dataclass(frozen=True, eq=False)
class Support:
    """The part of a grid that matters: in each row (z, y), the voxels `spans[z, y, 0] <= x < spans[z, y, 1]`."""

    spans: np.ndarray
    width: int
    _masks: dict[torch.device, Tensor] = field(default_factory=dict, repr=False)

    @classmethod
    def around(cls, mask: np.ndarray | Tensor) -> Support:
        """Only the spans leave a mask's device."""
        inside, width = torch.as_tensor(mask).to(torch.uint8), mask.shape[-1]
        spans = torch.stack([inside.argmax(-1), width - inside.flip(-1).argmax(-1)], -1) * inside.amax(-1, keepdim=True)
        return cls(spans.cpu().numpy(), width)

    def dilated(self, radius: Sequence[int]) -> Support:
        """Grown by that many voxels along each axis."""
        near = [
            np.abs(np.subtract.outer(*[np.arange(n)] * 2)) <= r
            for n, r in zip(self.spans.shape[:2], radius, strict=False)
        ]
        x = np.arange(self.width + 1)
        return self._gathered(near, np.maximum(x - radius[2], 0), np.minimum(x + radius[2], self.width), self.width)

    def on_nodes(self, placement: Placement) -> Support:
        """The nodes that these voxels depend on."""
        x, width = placement.positions[2], placement.nodes[2]
        near = [band.matrix.T > 0 for band in placement.bands[:2]]
        return self._gathered(near, np.append(np.floor(x), width), np.append(0, np.ceil(x) + 1), width)

    def _gathered(self, near: Sequence[np.ndarray], firsts: np.ndarray, ends: np.ndarray, width: int) -> Support:
        """New rows that cover the old ones `near` them along z and y; `firsts` and `ends` translate their limits."""
        empty = self.spans[..., :1] == self.spans[..., 1:]
        limits = np.where(empty, [width, 0], np.stack([firsts[self.spans[..., 0]], -ends[self.spans[..., 1]]], -1))
        for axis, relation in enumerate(near):
            first, runs = Band(relation).runs
            picks = first[:, None] + np.where(runs > 0, np.arange(runs.shape[1]), runs.argmax(1)[:, None])
            limits = functools.reduce(np.minimum, (limits.take(pick, axis) for pick in picks.T))
        spans = limits.astype(np.int64) * [1, -1]
        return Support(spans * (spans[..., :1] < spans[..., 1:]), width)

    @cached_property
    def plane_sizes(self) -> np.ndarray:
        return (self.spans[..., 1] - self.spans[..., 0]).sum(1)

    def mask(self, device: torch.device) -> Tensor:
        """Booleans of shape (Z, Y, X)."""
        if device not in self._masks:
            x, spans = torch.arange(self.width, device=device), torch.from_numpy(self.spans).to(device)
            self._masks[device] = (x >= spans[..., :1]) & (x < spans[..., 1:])
        return self._masks[device]


class Workspace:
    """A support, and buffers that outlive a call: fresh memory costs more in page faults than a kernel does.

    What an operation returns is zero outside the support, and valid until its next call with the same workspace.
    """

    def __init__(self, support: Support | None = None) -> None:
        self.support = support
        self._buffers: dict[tuple[str, tuple[int, ...]], Tensor] = {}

    def buffer(self, name: str, shape: Sequence[int], like: Tensor) -> Tensor:
        """A tensor that is zero when first handed out."""
        key = name, tuple(shape)
        if key not in self._buffers:
            self._buffers[key] = (zeros if self.support is None else _sparse_zeros)(shape, like)
        return self._buffers[key]

    def release(self) -> None:
        """Give the buffers back. They are made again if they are needed."""
        self._buffers.clear()


def _sparse_zeros(shape: Sequence[int], like: Tensor) -> Tensor:
    """A huge page spans whole planes, so only with small ones does a large buffer cost nothing outside the support."""
    size = 4 * math.prod(shape)
    if size < _LARGE_BUFFER or not like.is_cpu or like.dtype != torch.float32 or not hasattr(mmap, "MADV_NOHUGEPAGE"):
        return zeros(shape, like)
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    except OSError:
        return zeros(shape, like)
    return torch.from_numpy(np.frombuffer(pages, np.float32).reshape(shape))


def zeros(shape: Sequence[int], like: Tensor) -> Tensor:
    """Like `new_zeros`, but on a CPU the pages are first touched by whoever fills them, if anyone does."""
    if like.is_cpu and like.dtype == torch.float32:
        return torch.from_numpy(np.zeros(shape, np.float32))
    return like.new_zeros(shape)
