"""Local correlation and its derivative in one sweep over planes, eight voxels at a time.

Five moments are summed over each voxel's box and become three coefficients, which wait in a ring of planes until they
can be summed over boxes in turn. Rows wait in a ring too, which stays in the fastest cache. Nothing the size of the
image is written but the result.
"""

import functools

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, output, require_shape, scratch, support_of
from lddmm_torch.ops.cpu.compiler import inline, kernel, part
from lddmm_torch.ops.cpu.memory import Address, address, clear, load_row, load_some, store_rows, store_some
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import WIDE, Vector, between, larger, row, total
from lddmm_torch.ops.cpu.tape import launch, partial_sums, totals
from lddmm_torch.ops.layout import Workspace

_MOMENTS, _COEFFICIENTS = 5, 3
Moments = tuple[Vector, Vector, Vector, Vector, Vector]
Rows = tuple[Address, Address, Address, int]  # of the fixed image, the warped one and the weight; and their width


@part
def _needed(spans: Address, y: int, height: int, width: int, ry: int, rx: int) -> tuple[int, int]:
    """The part of row y that boxes around a plane's spans cover, from a multiple of eight on."""
    low, high = width + rx, -rx
    for other in range(2 * max(y - ry, 0), 2 * min(y + ry + 1, height), 2):
        if spans[other] < spans[other + 1]:
            low, high = min(low, spans[other]), max(high, spans[other + 1])
    return max(low - rx, 0) & -WIDE, min(high + rx, width)


@inline
def _sums(source: Address, step: int, count: int, apart: int) -> Moments:
    """Of five quantities that lie `apart`, the sums of `count` terms. Those that go unused cost nothing."""
    a, b, c = load_row(source, 0), load_row(source, apart), load_row(source, 2 * apart)
    d, e = load_row(source, 3 * apart), load_row(source, 4 * apart)
    while count > 1:  # a window is odd, so the others come in pairs
        one, source, count = address(source, step), address(source, 2 * step), count - 2
        a += load_row(one, 0) + load_row(source, 0)
        b += load_row(one, apart) + load_row(source, apart)
        c += load_row(one, 2 * apart) + load_row(source, 2 * apart)
        d += load_row(one, 3 * apart) + load_row(source, 3 * apart)
        e += load_row(one, 4 * apart) + load_row(source, 4 * apart)
    return a, b, c, d, e


@part
def _sum_moments(
    fixed: Address,
    warped: Address,
    plane: int,
    planes: int,
    width: int,
    needed: tuple[int, int],
    rows: Address,
    slot: int,
    slots: int,
    line: Address,
    pitch: int,
) -> None:
    """A row's moments, summed along z, take a slot in the ring of rows, whose sum goes to the line."""
    for x in range(needed[0], needed[1], WIDE):
        f = w = ff = ww = fw = row(0)
        for k in range(planes):
            p, q = load_some(fixed, k * plane + x, width - x), load_some(warped, k * plane + x, width - x)
            f, w, ff, ww, fw = f + p, w + q, ff + p * p, ww + q * q, fw + p * q
        block = address(rows, x * slots * _MOMENTS)
        store_rows(address(block, slot * _MOMENTS * WIDE), WIDE, (f, w, ff, ww, fw))
        store_rows(address(line, x), pitch, _sums(block, _MOMENTS * WIDE, slots, WIDE))


@part
def _fit_boxes(
    line: Address,
    pitch: int,
    window: int,
    images: Rows,
    span: Address,
    share_zy: float,
    share_x: Address,
    floor: float,
    difference: float,
    gain: float,
    coefficients: Address,
) -> float:
    """From a line of moments, the coefficients of a row's derivative, and its cost."""
    (fixed, warped, weight, width), low, high, summed = images, span[0], span[1], row(0)
    for x in range(low & -WIDE, high, WIDE):
        f, w, ff, ww, fw = _sums(address(line, x), 1, window, pitch)
        share = share_zy * load_row(share_x, x)
        f, w, ff, fw = f * gain * share, w * share, ff * gain * gain, fw * gain
        covariance = fw * share - f * w
        var_fixed, var_warped = larger(ff * share - f * f, 0) + floor, larger(ww * share - w * w, 0) + floor
        slope = between(covariance / (var_fixed * var_warped), low - x, high - x)
        counted = between(load_some(weight, x, width - x), low - x, high - x)
        ratio = counted * slope
        by_fixed = ratio * share * -2
        by_warped = by_fixed * slope * var_fixed * -1
        store_rows(address(coefficients, x * _COEFFICIENTS), WIDE, (by_fixed, by_warped, by_fixed * f + by_warped * w))
        gap = load_some(warped, x, width - x) - load_some(fixed, x, width - x) * gain
        summed += counted * gap * gap * difference - 2 * ratio * covariance
    return total(summed) / 2


@part
def _sum_coefficients(
    ring: Address,
    plane: int,
    planes: int,
    needed: tuple[int, int],
    rows: Address,
    slot: int,
    slots: int,
    line: Address,
    pitch: int,
) -> None:
    """As `_sum_moments`."""
    for x in range(needed[0], needed[1], WIDE):
        block = address(rows, x * slots * _COEFFICIENTS)
        along_z = _sums(address(ring, x * _COEFFICIENTS), plane, planes, WIDE)
        store_rows(address(block, slot * _COEFFICIENTS * WIDE), WIDE, along_z[:3])
        store_rows(address(line, x), pitch, _sums(block, _COEFFICIENTS * WIDE, slots, WIDE)[:3])


@part
def _differentiate(
    line: Address,
    pitch: int,
    window: int,
    images: Rows,
    span: Address,
    difference: float,
    gain: float,
    derivative: Address,
) -> None:
    (fixed, warped, weight, width), low, high = images, span[0], span[1]
    for x in range(low & -WIDE, high, WIDE):
        a, b, c, _, _ = _sums(address(line, x), 1, window, pitch)
        p, q = load_some(fixed, x, width - x) * gain, load_some(warped, x, width - x)
        slope = a * p + b * q - c + load_some(weight, x, width - x) * (q - p) * difference
        store_some(derivative, x, width - x, between(slope, low - x, high - x))


@kernel
def _correlate(
    fixed: np.ndarray,
    warped: np.ndarray,
    weight: np.ndarray,
    radius: tuple[int, int, int],
    floor: float,
    difference: float,
    gain: float,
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
    """`weight` may be a single row. Each plane of the ring has `ry` more rows than the image, which stay zero."""
    (rz, ry, rx), (depth, height, _), width = radius, spans.shape, derivative.shape[2]
    slots, row_slots, pitch, weight_row = 2 * rz + 1, 2 * ry + 1, line.shape[1], width * (len(weight) > width)
    ring_row, ring_plane, plane = ring.shape[2], ring.shape[1] * ring.shape[2], height * width
    clear(ring, 0, ring.size)
    for z in range(begin - rz, end + rz):
        own = address(ring, (z + slots) % slots * ring_plane)
        for y in range(height * (z - slots >= max(begin - rz, 0))):  # what the slot's last plane left
            span = address(spans, 2 * ((z - slots) * height + y))
            first, last = span[0] & -WIDE, (span[1] + WIDE - 1) & -WIDE
            clear(own, y * ring_row + first * _COEFFICIENTS, y * ring_row + last * _COEFFICIENTS)
        if 0 <= z < depth:
            z0, z1, value, spans_z = max(z - rz, 0), min(z + rz + 1, depth), 0.0, address(spans, 2 * z * height)
            clear(rows, 0, len(rows))
            for ahead in range(height + ry):
                i, y = z0 * plane + ahead * width, ahead - ry
                _sum_moments(
                    address(fixed, i), address(warped, i), plane, (z1 - z0) * (ahead < height), width,
                    _needed(spans_z, ahead, height, width, ry, rx),
                    address(rows, 0), ahead % row_slots, row_slots, address(line, rx), pitch,
                )  # fmt: skip
                if y >= 0:
                    i, count = z * height + y, (z1 - z0) * (min(ahead + 1, height) - max(y - ry, 0))
                    images = (
                        address(fixed, i * width),
                        address(warped, i * width),
                        address(weight, i * weight_row),
                        width,
                    )
                    value += _fit_boxes(
                        address(line, 0), pitch, 2 * rx + 1, images, address(spans, 2 * i),
                        1 / count, address(share_x, 0), floor, difference, gain, address(own, y * ring_row),
                    )  # fmt: skip
            if begin <= z < end:
                values[z] = value
        done = z - rz
        if done < begin:
            continue
        clear(rows, 0, len(rows))
        for ahead in range(height + ry):
            _sum_coefficients(
                address(ring, ahead * ring_row), ring_plane, slots,
                _needed(address(spans, 2 * done * height), ahead, height, width, ry, rx),
                address(rows, 0), ahead % row_slots, row_slots, address(line, rx), pitch,
            )  # fmt: skip
            if ahead >= ry:
                i = done * height + ahead - ry
                images = address(fixed, i * width), address(warped, i * width), address(weight, i * weight_row), width
                span, result = address(spans, 2 * i), address(derivative, i * width)
                _differentiate(address(line, 0), pitch, 2 * rx + 1, images, span, difference, gain, result)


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
    gain: float = 1.0,
) -> tuple[Tensor, Tensor]:
    count, channels, depth, height, width = warped.shape
    require_shape(fixed, warped.shape, shared=True)
    if weight is not None:
        require_shape(weight, (count, 1, depth, height, width), shared=True)
    support, derivative = support_of(work, warped.shape[2:]), output(work, "residual", warped.shape, warped)
    rz, ry, rx = (min(r, n - 1) for r, n in zip(radius, warped.shape[2:], strict=True))
    padded, values = -(-width // WIDE) * WIDE, partial_sums(count, channels, depth)
    first, second = (array(images).reshape(len(images), channels, -1) for images in (fixed, warped))
    weights = np.ones((1, width), np.float32) if weight is None else array(weight).reshape(len(weight), -1)
    settings = (rz, ry, rx), float(floor), float(difference), float(gain), support.spans, _shares(width, rx)
    result = array(derivative)

    def task(begin: int, end: int) -> None:
        rows, line = scratch((2 * ry + 1) * _MOMENTS * padded), scratch(_MOMENTS, padded + 2 * rx + WIDE)
        ring = scratch(2 * rz + 1, height + ry, _COEFFICIENTS * padded)
        for volume in range(begin // depth, (end - 1) // depth + 1):
            b, c = divmod(volume, channels)
            images = first[b % len(first), c], second[b, c], weights[b % len(weights)]
            planes = max(begin - volume * depth, 0), min(end - volume * depth, depth)
            launch(_correlate, *images, *settings, rows, ring, line, values[b, c], result[b, c], *planes)

    in_parallel(task, support.plane_sizes, count * channels, overlapping=True)
    return totals(values), derivative
