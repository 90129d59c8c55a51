"""Local correlation and its derivative in one sweep over planes, eight voxels at a time.

Five moments are summed over each voxel's box and become three coefficients, which wait in a ring of planes until they
can be summed over boxes in turn. Rows wait in a ring too, which stays in the fastest cache. Nothing the size of the
image is written but the result.
"""

import functools

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, output, require_shape, support_of
from lddmm_torch.ops.cpu.compiler import inline, kernel
from lddmm_torch.ops.cpu.memory import clear, load_row, load_some, store, store_some
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import WIDE, Vector, between, larger, row, total
from lddmm_torch.ops.cpu.tape import launch, partial_sums, totals
from lddmm_torch.ops.layout import Workspace

_MOMENTS, _COEFFICIENTS = 5, 3
_USUAL = 5  # the width of a window for which the sums are unrolled
Moments = tuple[Vector, Vector, Vector, Vector, Vector]


@inline
def _needed(spans: np.ndarray, y: int, ry: int, rx: int, width: int) -> tuple[int, int]:
    """The part of row y that boxes around the plane's spans cover."""
    low, high = width, 0
    for other in range(max(y - ry, 0), min(y + ry + 1, len(spans))):
        if spans[other, 0] < spans[other, 1]:
            low, high = min(low, spans[other, 0] - rx), max(high, spans[other, 1] + rx)
    return max(low, 0), min(high, width)


@inline
def _summed(source: np.ndarray, at: int, step: int, count: int, apart: int) -> Moments:
    a, b, c = load_row(source, at), load_row(source, at + apart), load_row(source, at + 2 * apart)
    d, e = load_row(source, at + 3 * apart), load_row(source, at + 4 * apart)
    for k in range(1, count):
        i = at + k * step
        a, b, c = a + load_row(source, i), b + load_row(source, i + apart), c + load_row(source, i + 2 * apart)
        d, e = d + load_row(source, i + 3 * apart), e + load_row(source, i + 4 * apart)
    return a, b, c, d, e


@inline
def _sums(source: np.ndarray, at: int, step: int, count: int, apart: int) -> Moments:
    """Of five quantities that lie `apart`, the sums of `count` terms. Those that go unused cost nothing."""
    return _summed(source, at, step, _USUAL, apart) if count == _USUAL else _summed(source, at, step, count, apart)


@inline
def _moments(fixed: np.ndarray, warped: np.ndarray, at: int, step: int, count: int) -> Moments:
    f, w = load_row(fixed, at), load_row(warped, at)
    ff, ww, fw = f * f, w * w, f * w
    for k in range(1, count):
        p, q = load_row(fixed, at + k * step), load_row(warped, at + k * step)
        f, w, ff, ww, fw = f + p, w + q, ff + p * p, ww + q * q, fw + p * q
    return f, w, ff, ww, fw


@inline
def _last_moments(fixed: np.ndarray, warped: np.ndarray, at: int, step: int, count: int, lanes: int) -> Moments:
    """At the end of a row."""
    f = w = ff = ww = fw = row(0)
    for k in range(count):
        p, q = load_some(fixed, at + k * step, lanes), load_some(warped, at + k * step, lanes)
        f, w, ff, ww, fw = f + p, w + q, ff + p * p, ww + q * q, fw + p * q
    return f, w, ff, ww, fw


@inline
def _keep(target: np.ndarray, at: int, apart: int, values: tuple[Vector, ...]) -> None:
    for k in range(len(values)):
        store(target, at + k * apart, values[k])


@kernel
def _correlate(
    fixed: np.ndarray,
    warped: np.ndarray,
    weight: np.ndarray,
    rz: int,
    ry: int,
    rx: int,
    floor: float,
    difference: float,
    spans: np.ndarray,
    share_x: np.ndarray,
    rows: np.ndarray,
    ring: np.ndarray,
    line: np.ndarray,
    values: np.ndarray,
    derivative: np.ndarray,
    begin: int,
    end: int,
) -> None:
    depth, height, width, pitch = len(spans), spans.shape[1], len(share_x) - WIDE, len(line) // _MOMENTS
    slots, ring_plane, row_slots = 2 * rz + 1, height * _COEFFICIENTS * pitch, 2 * ry + 1
    clear(ring, 0, len(ring))
    for z in range(begin - rz, end + rz):
        slot = (z + slots) % slots * ring_plane
        for y in range(height * (z - slots >= max(begin - rz, 0))):  # what the slot's last plane left
            for k in range(_COEFFICIENTS):
                at = slot + (y * _COEFFICIENTS + k) * pitch + rx
                clear(ring, at + spans[z - slots, y, 0], at + spans[z - slots, y, 1])
        if 0 <= z < depth:
            z0, z1, value = max(z - rz, 0), min(z + rz + 1, depth), 0.0
            clear(rows, 0, len(rows))
            for ahead in range(height + ry):
                at, y = ahead % row_slots * _MOMENTS * pitch, ahead - ry
                low, high = _needed(spans[z], ahead, ry, rx, width) if ahead < height else (0, 0)
                clear(rows, at, at + _MOMENTS * pitch * (ahead >= height))
                for x in range(low, high, WIDE):
                    i = (z0 * height + ahead) * width + x
                    if x + WIDE > width:
                        moments = _last_moments(fixed, warped, i, height * width, z1 - z0, width - x)
                    elif z1 - z0 == _USUAL:
                        moments = _moments(fixed, warped, i, height * width, _USUAL)
                    else:
                        moments = _moments(fixed, warped, i, height * width, z1 - z0)
                    _keep(rows, at + rx + x, pitch, moments)
                if y < 0:
                    continue
                low, high, y0, y1 = spans[z, y, 0], spans[z, y, 1], max(y - ry, 0), min(y + ry + 1, height)
                for x in range(low, high + 2 * rx * (high > low), WIDE):
                    _keep(line, x, pitch, _sums(rows, x, _MOMENTS * pitch, row_slots, pitch))
                share_zy, summed = np.float32(1 / ((z1 - z0) * (y1 - y0))), row(0)
                for x in range(low, high, WIDE):
                    share, i = share_zy * load_row(share_x, x), (z * height + y) * width + x
                    f, w, ff, ww, fw = _sums(line, x, 1, 2 * rx + 1, pitch)
                    f, w = f * share, w * share
                    covariance = fw * share - f * w
                    var_fixed, var_warped = larger(ff * share - f * f, 0) + floor, larger(ww * share - w * w, 0) + floor
                    counted = between(load_some(weight, i, width - x) if len(weight) else row(1), 0, high - x)
                    slope = covariance / (var_fixed * var_warped)
                    ratio = between(counted * slope, 0, high - x)
                    by_fixed = ratio * share * -2
                    by_warped = by_fixed * slope * var_fixed * -1
                    coefficients = by_fixed, by_warped, by_fixed * f + by_warped * w
                    _keep(ring, slot + y * _COEFFICIENTS * pitch + rx + x, pitch, coefficients)
                    gap = load_some(warped, i, width - x) - load_some(fixed, i, width - x)
                    summed += counted * gap * gap * (difference / 2) - ratio * covariance
                value += total(summed)
            if begin <= z < end:
                values[z] = value
        done = z - rz
        if done < begin:
            continue
        clear(rows, 0, len(rows))
        for ahead in range(height + ry):
            at, y = ahead % row_slots * _MOMENTS * pitch, ahead - ry
            low, high = _needed(spans[done], ahead, ry, rx, width) if ahead < height else (0, 0)
            clear(rows, at, at + _MOMENTS * pitch * (ahead >= height))
            for x in range(low + rx, high + rx, WIDE):
                _keep(rows, at + x, pitch, _sums(ring, ahead * _COEFFICIENTS * pitch + x, ring_plane, slots, pitch)[:3])
            if y < 0:
                continue
            low, high = spans[done, y, 0], spans[done, y, 1]
            for x in range(low, high + 2 * rx * (high > low), WIDE):
                _keep(line, x, pitch, _sums(rows, x, _MOMENTS * pitch, row_slots, pitch)[:3])
            for x in range(low, high, WIDE):
                i = (done * height + y) * width + x
                a, b, c, _, _ = _sums(line, x, 1, 2 * rx + 1, pitch)
                p, q = load_some(fixed, i, width - x), load_some(warped, i, width - x)
                counted = load_some(weight, i, width - x) if len(weight) else row(1)
                store_some(derivative, i, high - x, a * p + b * q - c + counted * (q - p) * difference)


@functools.lru_cache(16)
def _shares(width: int, radius: int) -> np.ndarray:
    """One over the voxels of each window that lie in the row."""
    x = np.arange(width + WIDE).clip(max=width - 1)
    return (1 / (np.minimum(x + radius + 1, width) - np.maximum(x - radius, 0))).astype(np.float32)


def lncc(
    fixed: Tensor,
    warped: Tensor,
    weight: Tensor | None,
    radius: tuple[int, ...],
    floor: float,
    work: Workspace | None = None,
    difference: float = 0.0,
) -> tuple[Tensor, Tensor]:
    count, channels, depth, height, width = warped.shape
    require_shape(fixed, warped.shape, shared=True)
    if weight is not None:
        require_shape(weight, (count, 1, depth, height, width), shared=True)
    support, derivative = support_of(work, warped.shape[2:]), output(work, "residual", warped.shape, warped)
    rz, ry, rx = (min(r, n - 1) for r, n in zip(radius, warped.shape[2:], strict=True))
    pitch, values = width + 2 * rx + WIDE, partial_sums(count, channels, depth)
    first, second, result = (array(t).reshape(t.shape[0], channels, -1) for t in (fixed, warped, derivative))
    weights = np.empty((1, 0), np.float32) if weight is None else array(weight).reshape(len(weight), -1)

    def task(begin: int, end: int) -> None:
        rows, line = np.empty((2 * ry + 1) * _MOMENTS * pitch, np.float32), np.zeros(_MOMENTS * pitch, np.float32)
        ring = np.empty(((2 * rz + 1) * height * _COEFFICIENTS + _MOMENTS) * pitch, np.float32)
        for volume in range(begin // depth, (end - 1) // depth + 1):
            b, c = divmod(volume, channels)
            images = first[b % len(first), c], second[b, c], weights[b % len(weights)]
            planes = max(begin - volume * depth, 0), min(end - volume * depth, depth)
            settings = rz, ry, rx, float(floor), float(difference), support.spans, _shares(width, rx)
            launch(_correlate, *images, *settings, rows, ring, line, values[b, c], result[b, c], *planes)

    in_parallel(task, support.plane_sizes, count * channels, overlapping=True)
    return totals(values), derivative
