"""What the kernels share. A thread holds one row of each tile: numbers are (BLOCK, 1) and vectors (BLOCK, 4)."""

import triton
import triton.language as tl


@triton.jit
def own_voxels(size: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This block's item, its flat indices within that item, and which of them exist."""
    blocks = (size + BLOCK - 1) // BLOCK
    index = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)[:, None]
    return (tl.program_id(0) // blocks).to(tl.int64), index, index < size


@triton.jit
def supported(mask: tl.tensor, stride: tl.tensor, index: tl.tensor, valid: tl.tensor) -> tl.tensor:
    return valid & (tl.load(mask + index * stride, valid, 0) != 0)


@triton.jit
def vectors_at(base: tl.tensor, index: tl.tensor) -> tl.tensor:
    """Pointers to the four lanes of each vector."""
    return base + index.to(tl.int64) * 4 + tl.arange(0, 4)[None, :]


@triton.jit
def vector(z: tl.tensor, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    lane = tl.arange(0, 4)[None, :]
    return tl.where(lane == 0, z, tl.where(lane == 1, y, tl.where(lane == 2, x, 0.0)))


@triton.jit
def components(v: tl.tensor) -> tl.tuple:
    even, odd = tl.split(tl.reshape(v, (v.shape[0], 1, 2, 2)))
    z, x = tl.split(even)
    y, _ = tl.split(odd)
    return z, y, x


@triton.jit
def dot(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    z, y, x = components(a * b)
    return z + y + x


@triton.jit
def cross(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    az, ay, ax = components(a)
    bz, by, bx = components(b)
    return vector(ay * bx - ax * by, ax * bz - az * bx, az * by - ay * bz)


@triton.jit
def leave_sum(partial_sums: tl.tensor, values: tl.tensor, valid: tl.tensor) -> None:
    tl.store(partial_sums + tl.program_id(0), tl.sum(tl.where(valid, values, 0.0)))


@triton.jit
def _along(at: tl.tensor, size: tl.tensor, DEGREE: tl.constexpr) -> tl.tuple:
    last = tl.maximum(size - DEGREE, 0).to(tl.float32)
    if DEGREE == 2:
        at += 0.5
    clamped = tl.where(at < 0, 0.0, tl.where(at > last, last, at))
    # A NaN reaches the fraction, and so the result, but never the index.
    low = tl.minimum(tl.where(clamped > 0, clamped, 0.0).to(tl.int32), tl.maximum(size - DEGREE - 1, 0))
    return low, clamped - low.to(tl.float32), (clamped == at).to(tl.float32)


@triton.jit
def locate(points: tl.tensor, Z: tl.tensor, Y: tl.tensor, X: tl.tensor, DEGREE: tl.constexpr) -> tl.tuple:
    """The cells of points in a grid of B-splines, which is constant beyond its edges.

    Returns the flat index of the first corner, the strides to the other corners along each axis, the fractions of the
    way to them, and a vector that is 1 along the axes on which the point is within the grid.
    """
    z, y, x = components(points)
    z, fz, inside_z = _along(z, Z, DEGREE)
    y, fy, inside_y = _along(y, Y, DEGREE)
    x, fx, inside_x = _along(x, X, DEGREE)
    strides = tl.where(Z > 1, Y * X, 0), tl.where(Y > 1, X, 0), tl.where(X > 1, 1, 0)
    return (z.to(tl.int64) * Y + y) * X + x, strides, (fz, fy, fx), vector(inside_z, inside_y, inside_x)


@triton.jit
def trilinear(
    first: tl.tensor, strides: tl.tuple, lanes: tl.constexpr, fractions: tl.tuple, live: tl.tensor
) -> tl.tuple:
    """Numbers or vectors between the corners that start at the pointers `first`, and their slopes along z, y and x."""
    sz, sy, sx = strides[0].to(tl.int64) * lanes, strides[1].to(tl.int64) * lanes, strides[2] * lanes
    fz, fy, fx = fractions
    v00, v01 = tl.load(first, live, 0.0), tl.load(first + sy, live, 0.0)
    v10, v11 = tl.load(first + sz, live, 0.0), tl.load(first + sz + sy, live, 0.0)
    last = first + sx
    d00, d01 = tl.load(last, live, 0.0) - v00, tl.load(last + sy, live, 0.0) - v01
    d10, d11 = tl.load(last + sz, live, 0.0) - v10, tl.load(last + sz + sy, live, 0.0) - v11
    v00, v01, v10, v11 = v00 + fx * d00, v01 + fx * d01, v10 + fx * d10, v11 + fx * d11
    dy0, dy1 = v01 - v00, v11 - v10
    v0, v1 = v00 + fy * dy0, v10 + fy * dy1
    dx0, dx1 = d00 + fy * (d01 - d00), d10 + fy * (d11 - d10)
    return v0 + fz * (v1 - v0), v1 - v0, dy0 + fz * (dy1 - dy0), dx0 + fz * (dx1 - dx0)


@triton.jit
def _parabola(a: tl.tensor, b: tl.tensor, c: tl.tensor, t: tl.tensor) -> tl.tuple:
    """The value and the slope at the fraction t of the cell of three coefficients."""
    rise, next_rise = b - a, c - b
    return b - 0.5 * (1 - t) * (1 - t) * rise + 0.5 * t * t * next_rise, rise + t * (next_rise - rise)


@triton.jit
def _in_row(first: tl.tensor, step: tl.tensor, t: tl.tensor, live: tl.tensor) -> tl.tuple:
    a, b, c = tl.load(first, live, 0.0), tl.load(first + step, live, 0.0), tl.load(first + 2 * step, live, 0.0)
    return _parabola(a, b, c, t)


@triton.jit
def _in_plane(first: tl.tensor, strides: tl.tuple, fractions: tl.tuple, live: tl.tensor) -> tl.tuple:
    v0, x0 = _in_row(first, strides[2], fractions[2], live)
    v1, x1 = _in_row(first + strides[1], strides[2], fractions[2], live)
    v2, x2 = _in_row(first + 2 * strides[1], strides[2], fractions[2], live)
    value, along_y = _parabola(v0, v1, v2, fractions[1])
    return value, along_y, _parabola(x0, x1, x2, fractions[1])[0]


@triton.jit
def triquadratic(first: tl.tensor, strides: tl.tuple, fractions: tl.tuple, live: tl.tensor) -> tl.tuple:
    """As `trilinear` for numbers, from the 27 coefficients of a quadratic B-spline."""
    plane, fz = strides[0].to(tl.int64), fractions[0]
    v0, y0, x0 = _in_plane(first, strides, fractions, live)
    v1, y1, x1 = _in_plane(first + plane, strides, fractions, live)
    v2, y2, x2 = _in_plane(first + 2 * plane, strides, fractions, live)
    value, along_z = _parabola(v0, v1, v2, fz)
    return value, along_z, _parabola(y0, y1, y2, fz)[0], _parabola(x0, x1, x2, fz)[0]
