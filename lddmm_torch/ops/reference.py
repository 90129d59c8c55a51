"""The operations in plain torch: their definition, for any device and precision.

`layout` describes the shapes. All but the in-place `adam` can be differentiated by autograd, to any order.
"""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.ops.layout import KNEE, UNIT_GAIN, Bands, Gain, Placement, Workspace, affine_image, transposed
from lddmm_torch.ops.precision import product

NEWTON_STEPS = 24
NEWTON_TOLERANCE = 1e-3  # in cells of the field

_Factors = tuple[Tensor, Tensor, Tensor]


def _confined(values: Tensor, work: Workspace | None, vectors: bool = False) -> Tensor:
    if work is None or work.support is None:
        return values
    mask = work.support.mask(values.device)
    return values * (mask[..., None] if vectors else mask)


def _taps(at: Tensor, size: int, degree: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Along one axis, the B-splines that reach each position: their indices, values and slopes."""
    if size == 1:
        return [(torch.zeros_like(at, dtype=torch.long), torch.ones_like(at), torch.zeros_like(at))]
    at = at if degree == 1 else at + 0.5
    clamped = at.clamp(0, size - degree)
    low = clamped.detach().nan_to_num().floor().clamp(max=size - degree - 1)
    first, t, inside = low.long(), clamped - low, (clamped == at).to(at.dtype)
    if degree == 1:
        return [(first, 1 - t, -inside), (first + 1, t, inside)]
    return [
        (first, (1 - t) ** 2 / 2, (t - 1) * inside),
        (first + 1, 0.5 + t * (1 - t), (1 - 2 * t) * inside),
        (first + 2, t**2 / 2, t * inside),
    ]


def _cell(shape: Sequence[int], points: Tensor, degree: int) -> Iterator[tuple[Tensor, _Factors, _Factors]]:
    """For each voxel that reaches points (B, N, 4): its flat index, its weight along each axis, and their slopes."""
    axes = [_taps(points[..., axis], size, degree) for axis, size in enumerate(shape)]
    for (z, wz, dz), (y, wy, dy), (x, wx, dx) in itertools.product(*axes):
        yield (z * shape[1] + y) * shape[2] + x, (wz, wy, wx), (dz, dy, dx)


def _interpolate(volume: Tensor, points: Tensor, slopes: bool = False, degree: int = 1) -> Tensor:
    """Volume (B or 1, Z, Y, X, C) at points (B, ..., 4): values (B, ..., C), or their slopes (B, ..., C, 4)."""
    flat = volume.flatten(1, 3).expand(len(points), -1, -1)
    total = points.new_zeros(())
    for index, (wz, wy, wx), (dz, dy, dx) in _cell(volume.shape[1:4], points.flatten(1, -2), degree):
        corner = flat.gather(1, index[..., None].expand(-1, -1, flat.shape[-1]))
        if slopes:
            slope = torch.stack([dz * wy * wx, wz * dy * wx, wz * wy * dx, torch.zeros_like(wx)], -1)
            total = total + corner[..., None] * slope[..., None, :]
        else:
            total = total + corner * (wz * wy * wx)[..., None]
    return total.unflatten(1, points.shape[1:-1])


def splat(values: Tensor, points: Tensor, shape: tuple[int, ...], degree: int = 1) -> Tensor:
    """The transpose of interpolation: spread values (B, ..., C) at points (B, ..., 4) over a volume (B, *shape, C)."""
    values = values.flatten(1, -2)
    total = values.new_zeros((len(values), shape[0] * shape[1] * shape[2], values.shape[-1]))
    for index, (wz, wy, wx), _ in _cell(shape, points.flatten(1, -2), degree):
        total = total.scatter_add(1, index[..., None].expand_as(values), values * (wz * wy * wx)[..., None])
    return total.unflatten(1, shape)


def deposit(momenta: Tensor, points: Tensor, shape: tuple[int, ...], gain: Gain) -> Tensor:
    """The transpose of `gather`: momenta (B, N, 4) at points (B, N, 4), spread over the coefficients (B, *shape, 4)."""
    return splat(momenta, points * _signed(gain, False, points), shape, 2)


def gather(field: Tensor, points: Tensor, momenta: Tensor, gain: Gain) -> tuple[Tensor, Tensor]:
    """A field u at points (B, N, 4), and −Duᵀ·momenta there: how the points and their momenta change under it.

    Args:
        field: (B, Z, Y, X, 4), the coefficients of `splines.spline_band`.
        gain: voxels along each axis for one unit of the points.
    """
    at = points * _signed(gain, False, points)
    pull = (_interpolate(field, at, True, 2) * momenta[..., None]).sum(-2)
    return _interpolate(field, at, False, 2), pull * _signed(gain, True, points)


def separable(source: Tensor, bands: Bands, out: Tensor | None = None, add: bool = False) -> Tensor:
    """Filter (N, Z, Y, X, C) by one matrix along each axis. The result replaces `out`, or is added to it."""
    for axis, band in enumerate(bands, 1):
        source = product(source.movedim(axis, -1), band.tensor(source).T).movedim(-1, axis)
    if out is None:
        return source.contiguous()
    return out.add_(source) if add else out.copy_(source)


def _signed(gain: Gain, backwards: bool, like: Tensor) -> Tensor:
    return torch.stack([like.new_full((), -g if backwards else g) for g in (*gain, 0)])


def trace(
    increments: Tensor, start: Tensor, backwards: bool = False, work: Workspace | None = None, gain: Gain = UNIT_GAIN
) -> Tensor:
    """Follow points through a flow by the midpoint rule, which is second order, and Stratonovich in any noise.

    Args:
        increments: (B, T, Z, Y, X, 4), the fields u·Δt + Σσ·ΔW; constant beyond their grid.
        start: (B or 1, z, y, x, 4), points as indices of that grid.
        backwards: go from time 1 to time 0, against the fields.
        gain: voxels along each axis for one unit of the fields.

    Returns:
        (B, 2T, z, y, x, 4), the middle and the end of each step in the order taken.
    """
    sign, fields = _signed(gain, backwards, start), increments.unbind(1)[:: -1 if backwards else 1]
    at, path = start.expand(len(increments), *start.shape[1:]), []
    for field in fields:
        middle = at + sign / 2 * _interpolate(field, at)
        at = at + sign * _interpolate(field, middle)
        path += [middle, at]
    return _confined(torch.stack(path, 1), work, vectors=True)


def trace_adjoint(
    increments: Tensor,
    start: Tensor,
    path: Tensor,
    covector: Tensor,
    backwards: bool = False,
    work: Workspace | None = None,
    gain: Gain = UNIT_GAIN,
    to_start: bool = True,
) -> tuple[Tensor, Tensor | None]:
    """Carry a covector (B, z, y, x, 4) from the end of `trace`'s path to its start, leaving momentum on the way.

    Returns the derivatives of <covector, end of path> by `increments` and, if `to_start`, by `start`.
    """
    steps, shape, sign = increments.shape[1], tuple(increments.shape[2:5]), _signed(gain, backwards, start)
    points = [start.expand_as(covector), *path.unbind(1)]
    covector, momenta = _confined(covector, work, vectors=True), []
    for step in reversed(range(steps)):
        field, at, middle = increments[:, steps - 1 - step if backwards else step], *points[2 * step : 2 * step + 2]
        on_middle = (_interpolate(field, middle, slopes=True) * (sign * covector)[..., None]).sum(-2)
        on_start = (_interpolate(field, at, slopes=True) * (sign / 2 * on_middle)[..., None]).sum(-2)
        momenta.append(sign * (splat(covector, middle, shape) + splat(on_middle / 2, at, shape)))
        covector = covector + on_middle + on_start
    return torch.stack(momenta if backwards else momenta[::-1], 1), covector if to_start else None


def warp(
    image: Tensor,
    nodes: Tensor,
    placement: Placement,
    matrix: Tensor,
    slopes: bool = False,
    work: Workspace | None = None,
    degree: int = 1,
) -> tuple[Tensor, Tensor | None]:
    """Sample an image through a map that is known at nodes. The image is constant beyond its edges.

    Args:
        image: (B or 1, C, Z, Y, X).
        nodes: (B, z, y, x, 4), the map.
        matrix: (4, 4), homogeneous, from the map's values to indices of the image.
        degree: 1 interpolates linearly. With 2, `image` holds the coefficients of `splines.spline_band`.

    Returns:
        Values (B, C, *placement.shape) and, if asked for, the image's slopes there, (B, C, 3, *placement.shape).
    """
    points = separable(affine_image(nodes, matrix), placement.bands)
    volume = image.movedim(1, -1)
    values = _confined(_interpolate(volume, points, False, degree).movedim(-1, 1), work)
    if not slopes:
        return values, None
    return values, _confined(_interpolate(volume, points, True, degree)[..., :3].movedim((-2, -1), (1, 2)), work)


def warp_adjoint(
    slopes: Tensor, residual: Tensor, placement: Placement, matrix: Tensor, work: Workspace | None = None
) -> Tensor:
    """The derivative (B, z, y, x, 4) of <residual, warped image> by the nodes, from the slopes that `warp` gave."""
    force = pad((slopes * _confined(residual, work)[:, :, None]).sum(1).movedim(1, -1), (0, 1))
    on_nodes = separable(force, transposed(placement.bands))
    return affine_image(on_nodes, pad(matrix[:3, :3].T, (0, 1, 0, 1)))


def _window_sum(values: Tensor, radius: tuple[int, ...]) -> Tensor:
    for axis, r in enumerate(radius, -3):
        padded = pad(values, (0, 0) * (-1 - axis) + (r, r))
        values = sum((padded.narrow(axis, k, values.shape[axis]) for k in range(1, 2 * r + 1)),
                     padded.narrow(axis, 0, values.shape[axis]))  # fmt: skip
    return values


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
    """Squared local correlation, negated: −Σ weight · cov² / ((var_fixed + floor)(var_warped + floor)).

    Moments are over the part of each voxel's box that lies in the grid. Both images must be zero outside the support.

    Args:
        fixed: (B or 1, C, Z, Y, X).
        warped: (B, C, Z, Y, X).
        weight: (B or 1, 1, Z, Y, X).
        difference: adds this much of ½ Σ weight · (warped − fixed)², which costs nothing more.
        gain: a factor on the fixed image.

    Returns:
        The sums over voxels and channels (B,), and their derivative by `warped`.
    """
    fixed, ones = gain * fixed, torch.ones_like(warped[:1, :1])
    weight, count = _confined(ones if weight is None else weight, work), _window_sum(ones, radius)
    f, w, ff, ww, fw = (_window_sum(x, radius) / count for x in (fixed, warped, fixed**2, warped**2, fixed * warped))
    covariance, var_fixed, var_warped = fw - f * w, (ff - f * f).clamp(min=0) + floor, (ww - w * w).clamp(min=0) + floor
    ratio = weight * covariance / (var_fixed * var_warped)
    by_fixed = -2 * ratio / count
    by_warped = -by_fixed * covariance / var_warped
    a, b, c = (_window_sum(x, radius) for x in (by_fixed, by_warped, by_fixed * f + by_warped * w))
    pull = difference * weight * (warped - fixed)
    value = pull * (warped - fixed) / 2 - ratio * covariance
    return value.flatten(1).sum(1), _confined(a * fixed + b * warped - c + pull, work)


def _triple(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return (a * torch.linalg.cross(b, c)).sum(-1)


def determinant(points: Tensor) -> Tensor:
    """det (B, Z, Y, X) of the derivative of a map (B, Z, Y, X, 4) by its index.

    Differences are central, and one-sided at the edges. An axis of length 1 is taken as undeformed.
    """
    points = points[..., :3]
    unit = torch.eye(3, dtype=points.dtype, device=points.device)
    z, y, x = (
        torch.gradient(points, dim=axis + 1)[0] if points.shape[axis + 1] > 1 else unit[axis].expand_as(points)
        for axis in range(3)
    )
    return _triple(z, y, x)


def distortion(
    nodes: Tensor, force: Tensor, weight: float, least: float, work: Workspace | None = None, barrier: float = 0.0
) -> tuple[Tensor, Tensor]:
    """A penalty on squeezing and stretching a map (B, Z, Y, X, 4). Its derivative is added to `force`, in place.

    One-sided differences give eight determinants d at a node, one for each cell that meets there. With the squeezing
    s = (1 − d/least)₊, the penalty is weight/8 · Σ ½s² + ½·barrier·(s − KNEE)₊² + ½(least·d − 1)₊². That is nothing
    between `least` and 1/least. A difference that would leave the support or the grid is that of the identity.

    Returns:
        The penalty (B,), and the smallest determinant at each node (B, Z, Y, X).
    """
    points, unit = nodes[..., :3], torch.eye(3, dtype=nodes.dtype, device=nodes.device)
    known, links, edges = _confined(torch.ones_like(points[..., :1]), work, vectors=True) > 0, [], []
    for axis, size in enumerate(points.shape[1:4], 1):
        links.append(known.narrow(axis, 0, size - 1) & known.narrow(axis, 1, size - 1))
        inner = points.diff(dim=axis).where(links[-1], unit[axis - 1])
        outer = unit[axis - 1].expand_as(points.narrow(axis, 0, 1))
        edges.append((torch.cat([outer, inner], axis), torch.cat([inner, outer], axis)))
    value, dets = nodes.new_zeros(len(nodes)), []
    pulls = [[torch.zeros_like(points), torch.zeros_like(points)] for _ in range(3)]
    for sides in itertools.product((0, 1), repeat=3):
        columns = [edges[axis][side] for axis, side in enumerate(sides)]
        dets.append(_triple(*columns))
        squeezed, stretched = (1 - dets[-1] / least).clamp(min=0), (least * dets[-1] - 1).clamp(min=0)
        crushed = (squeezed - KNEE).clamp(min=0)
        value = value + (squeezed**2 + barrier * crushed**2 + stretched**2).flatten(1).sum(1) * (weight / 16)
        slope = (stretched * least - (squeezed + barrier * crushed) / least)[..., None] * (weight / 8)
        for axis, side in enumerate(sides):
            pulls[axis][side] += slope * torch.linalg.cross(columns[axis - 2], columns[axis - 1])
    for axis, ((before, after), link) in enumerate(zip(pulls, links, strict=True), 1):
        count = link.shape[axis]
        on_edge = (before.narrow(axis, 1, count) + after.narrow(axis, 0, count)) * link
        force[..., :3].narrow(axis, 1, count).add_(on_edge)
        force[..., :3].narrow(axis, 0, count).sub_(on_edge)
    return value, _confined(torch.stack(dets).amin(0), work)


def displace(field: Tensor, points: Tensor, undo: Tensor | None, matrix: Tensor) -> Tensor:
    """Points (..., 4) moved by a displacement (Z, Y, X, 4) that is constant beyond its grid, then by a 4×4 matrix.

    With `undo`, the displacement is a first guess, from which damped Newton steps solve x + undo(x) = point.
    """
    targets = points.reshape(1, -1, points.shape[-1])
    best = targets + _interpolate(field[None], targets)
    if undo is None:
        return affine_image(best.view_as(points), matrix)
    step, least = torch.zeros_like(best), torch.full_like(best[..., :1], torch.inf)
    unit = torch.eye(3, dtype=points.dtype, device=points.device)
    for _ in range(NEWTON_STEPS):
        at = best - step
        miss = at + _interpolate(undo[None], at) - targets
        size = miss.square().sum(-1, keepdim=True)
        better = (size < least) & (least >= NEWTON_TOLERANCE**2)
        z, y, x = (_interpolate(undo[None], at, slopes=True)[..., :3, :3] + unit).unbind(-1)
        miss = miss[..., :3]
        cramer = torch.stack([_triple(miss, y, x), _triple(z, miss, x), _triple(z, y, miss)], -1)
        newton = pad(cramer / _triple(z, y, x).clamp(min=1e-4)[..., None], (0, 1))
        best, least, step = at.where(better, best), size.where(better, least), newton.where(better, step / 2)
        if bool((least < NEWTON_TOLERANCE**2).all()):
            break
    return affine_image(best.view_as(points), matrix)


def kinetic(state: Tensor) -> tuple[Tensor, Tensor]:
    """½|w|² (B,) of unknowns (B, N, 4), and its gradient: a copy, to which other terms can be added."""
    return state.square().sum((1, 2)) / 2, state.clone()


def adam(
    state: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, numbers: Tensor, blocks: Sequence[tuple[int, int]]
) -> None:
    """One step of Adam on vectors (B, N, 4), in place. `square` (B, N) holds squared lengths, so no axis is special.

    Args:
        numbers: the new gradient's share in the running `mean` and in the running `square`, and then the rate and the
            floor of each block. The floor is added to the root mean square, so that a faint gradient makes a short
            step. They are a tensor so that a recorded iteration can be given new ones.
        blocks: the first vector and the end of each. Vectors in none are left alone.
    """
    for (first, end), (rate, floor) in zip(blocks, numbers[2:].view(-1, 2), strict=True):
        w, slope, average, size = (x[:, first:end] for x in (state, gradient, mean, square))
        average.lerp_(slope, numbers[0])
        size.lerp_(slope.square().sum(-1), numbers[1])
        w.sub_(average * (rate / (size.sqrt() + floor))[..., None])
