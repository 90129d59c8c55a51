"""Separable filtering, one output plane at a time, so that the three passes meet in the cache."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, flat_view, require_shape
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import WIDE, lane, load_point, load_row, point, read, row, store
from lddmm_torch.ops.layout import LANES, Bands, transposed, zeros

_NO_COLUMNS = np.empty((0, 0), np.float32)
_CACHED_NODES = 1 << 16  # a megabyte
_STREAMS = 8  # runs that are read side by side; a processor fetches ahead along only a few


@inline
def _mix_rows(
    source: np.ndarray, start: int, length: int, weights: np.ndarray, target: np.ndarray, at: int, add: bool
) -> None:
    """target[at : at + length] (+)= Σ_k weights[k] · the k-th run of that length from `start`."""
    blocks = length - length % (4 * WIDE)
    for i in range(0, blocks, 4 * WIDE):
        a = b = c = d = row(0)
        if add:
            a, b = load_row(target, at + i), load_row(target, at + i + WIDE)
            c, d = load_row(target, at + i + 2 * WIDE), load_row(target, at + i + 3 * WIDE)
        for k in range(len(weights)):
            j, weight = start + k * length + i, weights[k]
            a, b = a + weight * load_row(source, j), b + weight * load_row(source, j + WIDE)
            c, d = c + weight * load_row(source, j + 2 * WIDE), d + weight * load_row(source, j + 3 * WIDE)
        store(target, at + i, a)
        store(target, at + i + WIDE, b)
        store(target, at + i + 2 * WIDE, c)
        store(target, at + i + 3 * WIDE, d)
    points = length - length % LANES
    for i in range(blocks, points, LANES):
        vector = load_point(target, at + i) if add else point(0, 0, 0, 0)
        for k in range(len(weights)):
            vector += weights[k] * load_point(source, start + k * length + i)
        store(target, at + i, vector)
    for i in range(points, length):
        scalar = target[at + i] if add else np.float32(0)
        for k in range(len(weights)):
            scalar += weights[k] * source[start + k * length + i]
        target[at + i] = scalar


@part
def _filter_outer(
    source: np.ndarray,
    start: int,
    length: int,
    first: np.ndarray,
    weights: np.ndarray,
    target: np.ndarray,
    at: int,
    add: bool,
) -> None:
    for i in range(len(first)):
        for k in range(0, weights.shape[1], _STREAMS):
            run, some = start + (first[i] + k) * length, weights[i, k : k + _STREAMS]
            _mix_rows(source, run, length, some, target, at + i * length, add or k > 0)


@part
def _filter_last(
    source: np.ndarray,
    rows: int,
    width: int,
    lanes: int,
    first: np.ndarray,
    weights: np.ndarray,
    target: np.ndarray,
    at: int,
    add: bool,
) -> None:
    """Four rows at a time: they share each weight, and their sums do not wait for one another."""
    count, taps = weights.shape
    for top in range(0, rows, 4):
        r1, r2, r3 = min(top + 1, rows - 1), min(top + 2, rows - 1), min(top + 3, rows - 1)
        s0, s1, s2, s3 = top * width * lanes, r1 * width * lanes, r2 * width * lanes, r3 * width * lanes
        t0, t1, t2, t3 = (
            at + top * count * lanes,
            at + r1 * count * lanes,
            at + r2 * count * lanes,
            at + r3 * count * lanes,
        )
        for x in range(count):
            j, i = first[x] * lanes, x * lanes
            if lanes == LANES:
                a = b = c = d = point(0, 0, 0, 0)
                if add:
                    a, b = load_point(target, t0 + i), load_point(target, t1 + i)
                    c, d = load_point(target, t2 + i), load_point(target, t3 + i)
                for k in range(taps):
                    weight, n = weights[x, k], j + k * LANES
                    a, b = a + weight * load_point(source, s0 + n), b + weight * load_point(source, s1 + n)
                    c, d = c + weight * load_point(source, s2 + n), d + weight * load_point(source, s3 + n)
                store(target, t0 + i, a)
                store(target, t1 + i, b)
                store(target, t2 + i, c)
                store(target, t3 + i, d)
                continue
            for channel in range(lanes):
                m, sums = i + channel, point(0, 0, 0, 0)
                if add:
                    sums = point(read(target, t0 + m), read(target, t1 + m), read(target, t2 + m), read(target, t3 + m))
                for k in range(taps):
                    n = j + k * lanes + channel
                    column = point(
                        read(source, s0 + n), read(source, s1 + n), read(source, s2 + n), read(source, s3 + n)
                    )
                    sums += weights[x, k] * column
                target[t0 + m], target[t1 + m] = lane(sums, 0), lane(sums, 1)
                target[t2 + m], target[t3 + m] = lane(sums, 2), lane(sums, 3)


@inline
def _convolve_last(
    source: np.ndarray, rows: int, width: int, first: np.ndarray, columns: np.ndarray, target: np.ndarray
) -> None:
    """Scalars, eight at a time where their runs begin at neighbouring voxels. See `Band.sliding_columns`."""
    taps, count = columns.shape
    for r in range(rows):
        x = 0
        while x < count:
            start = r * width + read(first, x)
            if x + WIDE <= count and read(first, x + WIDE - 1) - read(first, x) == WIDE - 1:
                sums = row(0)
                for k in range(taps):
                    sums += load_row(columns, k * count + x) * load_row(source, start + k)
                store(target, r * count + x, sums)
                x += WIDE
            else:
                one = point(0, 0, 0, 0)
                for k in range(taps):
                    one += read(columns, k * count + x) * point(read(source, start + k), 0, 0, 0)
                target[r * count + x] = lane(one, 0)
                x += 1


@kernel
def _filter_planes(
    source: np.ndarray,
    depth: int,
    height: int,
    width: int,
    lanes: int,
    first_z: np.ndarray,
    weights_z: np.ndarray,
    first_y: np.ndarray,
    weights_y: np.ndarray,
    first_x: np.ndarray,
    weights_x: np.ndarray,
    columns_x: np.ndarray,
    target: np.ndarray,
    add: bool,
    plane: np.ndarray,
    half: np.ndarray,
    begin: int,
    end: int,
) -> None:
    size, rows, columns = height * width * lanes, len(first_y), len(first_x)
    for item in range(begin, end):
        n, z = divmod(item, len(first_z))
        at = item * rows * columns * lanes
        _filter_outer(source, n * depth * size, size, first_z[z : z + 1], weights_z[z : z + 1], plane, 0, False)
        # The pass along x is the slowest, so it runs on whichever side has fewer rows.
        if rows < height:
            _filter_outer(plane, 0, width * lanes, first_y, weights_y, half, 0, False)
            _filter_last(half, rows, width, lanes, first_x, weights_x, target, at, add)
        elif columns_x.size:
            _convolve_last(plane, height, width, first_x, columns_x, half)
            _filter_outer(half, 0, columns, first_y, weights_y, target, at, add)
        else:
            _filter_last(plane, height, width, lanes, first_x, weights_x, half, 0, False)
            _filter_outer(half, 0, columns * lanes, first_y, weights_y, target, at, add)


class _Filter:
    """Three bands, as the kernel takes them."""

    def __init__(self, bands: Bands, lanes: int) -> None:
        self.outputs, self.inputs = zip(*(band.matrix.shape for band in bands), strict=True)
        (_, rows, columns), (_, height, width) = self.outputs, self.inputs
        sliding = bands[2].sliding_columns if lanes == 1 else _NO_COLUMNS
        self._arguments = *self.inputs, lanes, *bands[0].runs, *bands[1].runs, *bands[2].runs, sliding
        self._scratch = height * width * lanes, min(height, rows) * max(width, columns) * lanes
        self.cost, self.size = max(height * width, rows * columns), math.prod(self.inputs)

    def __call__(self, source: np.ndarray, target: np.ndarray, add: bool, begin: int, end: int) -> None:
        plane, half = np.empty(self._scratch[0], np.float32), np.empty(self._scratch[1], np.float32)
        _filter_planes(source, *self._arguments, target, add, plane, half, begin, end)


_filter = functools.lru_cache(64)(_Filter)


def separable(source: Tensor, bands: Bands, out: Tensor | None = None, add: bool = False) -> Tensor:
    count, _, _, _, lanes = source.shape
    apply = _filter(bands, lanes)
    require_shape(source, (count, *apply.inputs, lanes))
    if out is None:
        out = zeros((count, *apply.outputs, lanes), source)
    require_shape(out, (count, *apply.outputs, lanes))
    task = functools.partial(apply, array(source).reshape(-1), flat_view(out), add)
    in_parallel(task, apply.cost, count * apply.outputs[0])
    return out


def _filter_blocks(state: Tensor, bank: Sequence[Bands], fields: Tensor, adjoint: bool) -> None:
    """A few planes of the fields at a time, which stay in the cache while every block meets them."""
    count, steps, depth, height, width, _ = fields.shape
    onto_fields = [_filter(bands, LANES) for bands in bank]
    ends = list(itertools.accumulate((steps * each.size * LANES for each in onto_fields), initial=0))
    require_shape(state, (count, ends[-1] // LANES, LANES))
    for shape in {each.outputs for each in onto_fields}:
        require_shape(fields, (count, steps, *shape, LANES))
    filters = [_filter(transposed(bands), LANES) for bands in bank] if adjoint else onto_fields
    arrays = (flat_view(state), array(fields)) if adjoint else (array(state), flat_view(fields))
    states, volumes = arrays[0].reshape(count, -1), arrays[1].reshape(count, -1)
    planes, at_once = steps * depth, max(_CACHED_NODES // (height * width), 1)

    def task(begin: int, end: int) -> None:
        while begin < end:
            item, first = divmod(begin, planes)
            last = min(first + at_once, first + end - begin, planes)
            for number, apply in enumerate(filters):
                block, own = states[item, ends[number] : ends[number + 1]], steps * apply.outputs[0]
                source, target = (volumes[item], block) if adjoint else (block, volumes[item])
                apply(source, target, adjoint or number > 0, first * own // planes, last * own // planes)
            begin += last - first

    in_parallel(task, height * width * len(bank), count * planes)


def synthesise(state: Tensor, bank: Sequence[Bands], fields: Tensor) -> None:
    _filter_blocks(state, bank, fields, False)


def synthesise_adjoint(fields: Tensor, bank: Sequence[Bands], state: Tensor) -> None:
    _filter_blocks(state, bank, fields, True)
