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
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

LANES = 4
Gain = tuple[float, ...]
UNIT_GAIN: Gain = (1.0, 1.0, 1.0)
KNEE = 0.7  # the squeezing at which the barrier of `distortion` begins, where 1 is a collapsed cell
_LARGE_BUFFER = 128 << 20  # bytes; below this, the fewer page faults of huge pages matter more than memory


def sent(values: ArrayLike, like: Tensor) -> Tensor:
    """A copy of a small array with the type and the device of `like`, for which the host does not wait."""
    own = torch.from_numpy(np.array(values, np.float64 if like.dtype == torch.float64 else np.float32))
    return own.to(like.device, like.dtype, non_blocking=like.device.type != "mps")


def index_grid(shape: Sequence[int], like: Tensor) -> Tensor:
    """The identity map, of shape (1, Z, Y, X, 4)."""
    if like.is_cpu and type(like) is Tensor and like.dtype == torch.float32 and not torch.compiler.is_compiling():
        plane, rise = np.zeros((*shape[1:], LANES), np.float32), np.zeros((shape[0], 1, shape[2], LANES), np.float32)
        plane[..., 1], plane[..., 2] = np.arange(shape[1])[:, None], np.arange(shape[2])
        rise[..., 0] = np.arange(shape[0])[:, None, None]
        return torch.from_numpy((plane + rise)[None])  # whole rows add many times faster than single lanes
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

    def scaled(self, factor: float) -> Band:
        return _scaled(self, factor)

    @cached_property
    def transposed(self) -> Band:
        return Band(self.matrix.T)

    @cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The first column of each row's run, and the runs (outputs, taps), all of one length."""
        used = self.matrix != 0
        first, rows = used.argmax(1), np.arange(len(used))[:, None]
        taps = int(np.where(used.any(1), used.shape[1] - used[:, ::-1].argmax(1) - first, 1).max())
        first = np.minimum(first, used.shape[1] - taps)
        return first, self.matrix[rows, first[:, None] + np.arange(taps)].astype(np.float32, order="C")

    @cached_property
    def sliding_columns(self) -> np.ndarray:
        """The runs transposed, if most begin one column after the last and none later, as in a blur; else empty."""
        first, weights = self.runs
        steps = np.diff(first)
        slides = ((steps == 0) | (steps == 1)).all() and 2 * steps.sum() > len(first)
        return np.ascontiguousarray(weights.T if slides else np.empty((0, 0), np.float32))

    def tensor(self, like: Tensor) -> Tensor:
        """Bands are shared by all callers, so none of their modes may stick to what is kept."""
        if type(like) is not Tensor:
            return sent(self.matrix, like)
        if (key := (like.device, like.dtype)) not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[key] = sent(self.matrix, like)
        return self._tensors[key]


Bands = tuple[Band, ...]


@functools.lru_cache(64)
def _scaled(band: Band, factor: float) -> Band:
    return Band(band.matrix * factor)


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

    @staticmethod
    def spanning(shape: Sequence[int], nodes: Sequence[int]) -> Placement:
        """The outermost nodes lie on the outermost voxels."""
        return _spanning(tuple(shape), tuple(nodes))

    def thinned(self, stride: int) -> Placement:
        """Of every so many rows and columns."""
        (depth, *shape), (along_z, *steps) = self.shape, self.step
        shape, steps = [-(-n // stride) for n in shape], [step * stride for step in steps]
        return self if stride == 1 else Placement((depth, *shape), self.nodes, self.first, (along_z, *steps))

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


@functools.lru_cache(64)
def _spanning(shape: tuple[int, ...], nodes: tuple[int, ...]) -> Placement:
    return Placement(shape, nodes, step=tuple((m - 1) / max(n - 1, 1) for n, m in zip(shape, nodes, strict=True)))


@dataclass(frozen=True, eq=False)
class Support:
    """The part of a grid that matters: in each row (z, y), the voxels `spans[z, y, 0] <= x < spans[z, y, 1]`."""

    spans: np.ndarray
    width: int
    _masks: dict[torch.device, Tensor] = field(default_factory=dict, repr=False)

    @classmethod
    def around(cls, mask: np.ndarray | Tensor) -> Support:
        """Only the spans leave a mask's device."""
        inside, width = torch.as_tensor(mask).bool().view(torch.uint8), mask.shape[-1]
        if inside.is_cpu:  # NumPy stops at the first voxel that it finds
            rows = inside.numpy().view(bool)
            return cls(
                np.stack([rows.argmax(-1), width - rows[..., ::-1].argmax(-1)], -1) * rows.any(-1, keepdims=True), width
            )
        spans = torch.stack([inside.argmax(-1), width - inside.flip(-1).argmax(-1)], -1) * inside.amax(-1, keepdim=True)
        return cls(spans.cpu().numpy(), width)

    def dilated(self, radius: Sequence[int]) -> Support:
        """Grown by that many voxels along each axis."""
        x = np.arange(self.width + 1)
        limits = self._limits(np.maximum(x - radius[2], 0), np.minimum(x + radius[2], self.width), self.width)
        for lines, steps in (limits, radius[0]), (limits.swapaxes(0, 1), radius[1]):
            for _ in range(min(steps, len(lines) - 1)):
                lines[:-1] = pairs = np.minimum(lines[:-1], lines[1:])
                np.minimum(lines[1:], pairs, out=lines[1:])
        return self._within(limits, self.width)

    def thinned(self, stride: int) -> Support:
        """Of every so many rows and columns."""
        return self if stride == 1 else Support(-(-self.spans[:, ::stride] // stride), -(-self.width // stride))

    def on_nodes(self, placement: Placement) -> Support:
        """The nodes that these voxels depend on."""
        x, width = placement.positions[2], placement.nodes[2]
        limits = self._limits(np.append(np.floor(x), width), np.append(0, np.ceil(x) + 1), width)
        for axis, band in enumerate(placement.bands[:2]):
            first, runs = band.transposed.runs
            picks = first[:, None] + np.where(runs > 0, np.arange(runs.shape[1]), runs.argmax(1)[:, None])
            limits = limits.take(picks, axis).min(axis + 1)
        return self._within(limits, width)

    def _limits(self, firsts: np.ndarray, ends: np.ndarray, width: int) -> np.ndarray:
        """Each row's first voxel and its negated end, as those tables translate them. A minimum then joins rows."""
        empty = self.spans[..., :1] == self.spans[..., 1:]
        return np.where(empty, [width, 0], np.stack([firsts[self.spans[..., 0]], -ends[self.spans[..., 1]]], -1))

    @staticmethod
    def _within(limits: np.ndarray, width: int) -> Support:
        spans = limits.astype(np.int64) * [1, -1]
        return Support(spans * (spans[..., :1] < spans[..., 1:]), width)

    @cached_property
    def plane_sizes(self) -> np.ndarray:
        return (self.spans[..., 1] - self.spans[..., 0]).sum(1)

    def mask(self, device: torch.device) -> Tensor:
        """Booleans of shape (Z, Y, X)."""
        if device not in self._masks:
            x, spans = (
                torch.arange(self.width, device=device),
                torch.from_numpy(self.spans).to(device, non_blocking=device.type != "mps"),
            )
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

    def clear(self, support: Support | None) -> None:
        """Make the buffers fit for another support."""
        self.support = support
        for buffer in self._buffers.values():
            buffer.zero_()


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
