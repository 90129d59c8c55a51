"""Separable filtering, one output plane at a time, so that the three passes meet in the cache."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, flat_view, require_shape
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.memory import Address, address, load_point, load_row, store, store_rows
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import WIDE, lane, point, row
from lddmm_torch.ops.cpu.tape import launch
from lddmm_torch.ops.layout import LANES, Bands, transposed

Runs = tuple[Address, Address, int, int]  # `Band.runs`, and the shape of their weights
_NO_COLUMNS = np.empty((0, 0), np.float32)
_CACHED_NODES = 1 << 16  # a megabyte
_STREAMS = 8  # runs that are read side by side; a processor fetches ahead along only a few


@inline
def _mix_runs(source: Address, length: int, weights: Address, taps: int, target: Address, add: bool) -> None:
    """target (+)= Σ_k weights[k] · the k-th run of that length in the source."""
    blocks = length - length % (4 * WIDE)
    for i in range(0, blocks, 4 * WIDE):
        a = b = c = d = row(0)
        own = address(target, i)
        if add:
            a, b, c, d = load_row(own, 0), load_row(own, WIDE), load_row(own, 2 * WIDE), load_row(own, 3 * WIDE)
        for k in range(taps):
            run, weight = address(source, k * length + i), row(weights[k])
            a, b = a + weight * load_row(run, 0), b + weight * load_row(run, WIDE)
            c, d = c + weight * load_row(run, 2 * WIDE), d + weight * load_row(run, 3 * WIDE)
        store_rows(own, WIDE, (a, b, c, d))
    points = length - length % LANES
    for i in range(blocks, points, LANES):
        vector = load_point(target, i) if add else point(0, 0, 0, 0)
        for k in range(taps):
            vector += weights[k] * load_point(source, k * length + i)
        store(target, i, vector)
    for i in range(points, length):
        scalar = target[i] if add else np.float32(0)
        for k in range(taps):
            scalar += weights[k] * source[k * length + i]
        target[i] = scalar


@part
def _filter_outer(source: Address, length: int, band: Runs, target: Address, add: bool) -> None:
    first, weights, count, taps = band
    for i in range(count):
        for k in range(0, taps, _STREAMS):
            runs, some = address(source, (first[i] + k) * length), address(weights, i * taps + k)
            _mix_runs(runs, length, some, min(taps - k, _STREAMS), address(target, i * length), add or k > 0)


@inline
def _four_rows(plane: Address, top: int, rows: int, length: int) -> tuple[Address, Address, Address, Address]:
    """The last is repeated if there are fewer."""
    second, third, fourth = min(top + 1, rows - 1), min(top + 2, rows - 1), min(top + 3, rows - 1)
    return (
        address(plane, top * length),
        address(plane, second * length),
        address(plane, third * length),
        address(plane, fourth * length),
    )


@part
def _filter_last(source: Address, rows: int, width: int, lanes: int, band: Runs, target: Address, add: bool) -> None:
    """Four rows at a time: they share each weight, and their sums do not wait for one another."""
    first, weights, count, taps = band
    for top in range(0, rows, 4):
        s0, s1, s2, s3 = _four_rows(source, top, rows, width * lanes)
        t0, t1, t2, t3 = _four_rows(target, top, rows, count * lanes)
        for x in range(count * (lanes == LANES)):
            a = b = c = d = point(0, 0, 0, 0)
            i, j, own = x * LANES, first[x] * LANES, address(weights, x * taps)
            if add:
                a, b, c, d = load_point(t0, i), load_point(t1, i), load_point(t2, i), load_point(t3, i)
            for k in range(taps):
                weight, n = own[k], j + k * LANES
                a, b = a + weight * load_point(s0, n), b + weight * load_point(s1, n)
                c, d = c + weight * load_point(s2, n), d + weight * load_point(s3, n)
            store(t0, i, a)
            store(t1, i, b)
            store(t2, i, c)
            store(t3, i, d)
        for x in range(count * (lanes != LANES)):
            for channel in range(lanes):
                i = x * lanes + channel
                sums = point(t0[i], t1[i], t2[i], t3[i]) if add else point(0, 0, 0, 0)
                for k in range(taps):
                    n = (first[x] + k) * lanes + channel
                    sums += weights[x * taps + k] * point(s0[n], s1[n], s2[n], s3[n])
                t0[i], t1[i], t2[i], t3[i] = lane(sums, 0), lane(sums, 1), lane(sums, 2), lane(sums, 3)


@part
def _convolve_last(source: Address, rows: int, width: int, band: Runs, columns: Address, target: Address) -> None:
    """Scalars, eight at a time where their runs begin at neighbouring voxels. See `Band.sliding_columns`."""
    first, _, count, taps = band
    for r in range(rows):
        x = 0
        while x < count:
            run = address(source, r * width + first[x])
            if x + WIDE <= count and first[x + WIDE - 1] - first[x] == WIDE - 1:
                sums = row(0)
                for k in range(taps):
                    sums += load_row(columns, k * count + x) * load_row(run, k)
                store(target, r * count + x, sums)
                x += WIDE
            else:
                one = point(0, 0, 0, 0)
                for k in range(taps):
                    one += columns[k * count + x] * point(run[k], 0, 0, 0)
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
    room: np.ndarray,
    begin: int,
    end: int,
) -> None:
    size, (planes, taps), rows, columns = height * width * lanes, weights_z.shape, len(first_y), len(first_x)
    along_y = address(first_y, 0), address(weights_y, 0), rows, weights_y.shape[1]
    along_x = address(first_x, 0), address(weights_x, 0), columns, weights_x.shape[1]
    plane, half = address(room, 0), address(room, size)
    for item in range(begin, end):
        n, z = divmod(item, planes)
        along_z = address(first_z, z), address(weights_z, z * taps), 1, taps
        own = address(target, item * rows * columns * lanes)
        _filter_outer(address(source, n * depth * size), size, along_z, plane, False)
        # The pass along x is the slowest, so it runs on whichever side has fewer rows.
        if rows < height:
            _filter_outer(plane, width * lanes, along_y, half, False)
            _filter_last(half, rows, width, lanes, along_x, own, add)
            continue
        if columns_x.size:
            _convolve_last(plane, height, width, along_x, address(columns_x, 0), half)
        else:
            _filter_last(plane, height, width, lanes, along_x, half, False)
        _filter_outer(half, columns * lanes, along_y, own, add)


class _Filter:
    """Three bands, as the kernel takes them."""

    def __init__(self, bands: Bands, lanes: int) -> None:
        self.outputs, self.inputs = zip(*(band.matrix.shape for band in bands), strict=True)
        (_, rows, columns), (_, height, width) = self.outputs, self.inputs
        sliding = bands[2].sliding_columns if lanes == 1 else _NO_COLUMNS
        self._arguments = *self.inputs, lanes, *bands[0].runs, *bands[1].runs, *bands[2].runs, sliding
        self._room = (height * width + min(height, rows) * max(width, columns)) * lanes
        self.cost, self.size = max(height * width, rows * columns), math.prod(self.inputs)

    def __call__(self, source: np.ndarray, target: np.ndarray, add: bool, begin: int, end: int) -> None:
        launch(_filter_planes, source, *self._arguments, target, add, np.empty(self._room, np.float32), begin, end)


def separable(source: Tensor, bands: Bands, out: Tensor | None = None, add: bool = False) -> Tensor:
    count, _, _, _, lanes = source.shape
    apply = _Filter(bands, lanes)
    require_shape(source, (count, *apply.inputs, lanes))
    if out is None:
        out, add = torch.from_numpy(np.empty((count, *apply.outputs, lanes), np.float32)), False
    require_shape(out, (count, *apply.outputs, lanes))
    task = functools.partial(apply, array(source).reshape(-1), flat_view(out), add)
    in_parallel(task, apply.cost, count * apply.outputs[0])
    return out


def _filter_blocks(state: Tensor, bank: Sequence[Bands], fields: Tensor, adjoint: bool) -> None:
    """A few planes of the fields at a time, which stay in the cache while every block meets them."""
    count, steps, depth, height, width, _ = fields.shape
    onto_fields = [_Filter(bands, LANES) for bands in bank]
    ends = list(itertools.accumulate((steps * each.size * LANES for each in onto_fields), initial=0))
    require_shape(state, (count, ends[-1] // LANES, LANES))
    for shape in {each.outputs for each in onto_fields}:
        require_shape(fields, (count, steps, *shape, LANES))
    filters = [_Filter(transposed(bands), LANES) for bands in bank] if adjoint else onto_fields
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
