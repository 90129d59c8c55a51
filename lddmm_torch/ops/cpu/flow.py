"""Characteristics of a flow, and the momentum that their adjoint leaves behind."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, output, require_shape, support_of
from lddmm_torch.ops.cpu.cells import add_to, clear, dots
from lddmm_torch.ops.cpu.compiler import inline, kernel
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import Vector, lane, larger, load_point, point, read, smaller, store, total
from lddmm_torch.ops.cpu.trilinear import empty_cells, fractions_at, inside, lattice, locate_row, vector_in
from lddmm_torch.ops.layout import LANES, UNIT_GAIN, Gain, Workspace

# A step has two stages. The even one reads the field at the step's start and moves half way; the odd one reads it
# there and moves the whole way from the start. Stage s reads at path[s − 1], and the first at `start`.


@inline
def _stage(stage: int, steps: int, backwards: bool, gain: np.ndarray) -> tuple[int, Vector]:
    """Which increment a stage reads, and the factor on it."""
    factor = (1.0 if stage % 2 else 0.5) * (-1 if backwards else 1)
    return steps - 1 - stage // 2 if backwards else stage // 2, factor * load_point(gain, 0)


@inline
def _are_nodes(points: np.ndarray, z: int, y: int, first: int, last: int, field: np.ndarray) -> bool:
    """Whether a row of points is that row of the field's own nodes, as a map's start is. It needs no interpolation."""
    node, off = point(z, y, first, 0), point(0, 0, 0, 0)
    for x in range(first, last):
        gap = load_point(points, x * LANES) - node
        node, off = node + point(0, 0, 1, 0), off + gap * gap
    return total(off) == 0 and z < field.shape[0] and y < field.shape[1] and last <= field.shape[2]


@kernel
def _trace(
    increments: np.ndarray,
    start: np.ndarray,
    backwards: bool,
    gain: np.ndarray,
    spans: np.ndarray,
    path: np.ndarray,
    offsets: np.ndarray,
    notes: np.ndarray,
    begin: int,
    end: int,
) -> None:
    _, steps, depth, height, width, _ = increments.shape
    grid = lattice(depth, height, width, LANES)
    for item in range(begin, end):
        b, z = divmod(item, len(spans))
        for y in range(spans.shape[1]):
            first, last = spans[z, y, 0], spans[z, y, 1]
            at = base = start[b % len(start), z, y]
            for stage in range(2 * steps * (first < last)):
                step, factor = _stage(stage, steps, backwards, gain)
                field, moved = increments[b, step], path[b, stage, z, y]
                if not stage and _are_nodes(at, z, y, first, last, field):
                    for x in range(first * LANES, last * LANES, LANES):
                        store(moved, x, load_point(base, x) + factor * load_point(field[z, y], x))
                else:
                    locate_row(at, first, last, grid, offsets, notes)
                    for x in range(first, last):
                        value = vector_in(field, read(offsets, x), fractions_at(notes, x), grid)[0]
                        store(moved, x * LANES, load_point(base, x * LANES) + factor * value)
                at = moved
                if stage % 2:
                    base = moved


@kernel
def _carry(
    increments: np.ndarray,
    start: np.ndarray,
    path: np.ndarray,
    covector: np.ndarray,
    backwards: bool,
    to_start: bool,
    gain: np.ndarray,
    spans: np.ndarray,
    deposits: np.ndarray,
    reach: np.ndarray,
    carried: np.ndarray,
    offsets: np.ndarray,
    notes: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Carry the covector back. Note what each stage leaves on its field, and the planes that each row reaches."""
    _, steps, depth, height, width, _ = increments.shape
    grid = lattice(depth, height, width, LANES)
    for item in range(begin, end):
        b, z = divmod(item, len(spans))
        for y in range(spans.shape[1]):
            first, last = spans[z, y, 0], spans[z, y, 1]
            incoming, outgoing = covector[b, z, y], carried[b, z, y]
            for stage in range(2 * steps - 1, -1, -1):
                at = path[b, stage - 1, z, y] if stage else start[b % len(start), z, y]
                lowest, highest = point(depth, 0, 0, 0), point(0, 0, 0, 0)
                for x in range(first * LANES, last * LANES, LANES):
                    lowest, highest = smaller(load_point(at, x), lowest), larger(load_point(at, x), highest)
                reach[b, stage, z, y, 0], reach[b, stage, z, y, 1] = lane(lowest, 0), lane(highest, 0)
                if first == last or not (stage or to_start):
                    continue
                step, factor = _stage(stage, steps, backwards, gain)
                field, deposit, earlier = increments[b, step], deposits[b, stage, z, y], deposits[b, stage - 1, z, y]
                locate_row(at, first, last, grid, offsets, notes)
                for k in range(first, last):
                    x = k * LANES
                    a = load_point(incoming, x)
                    left = factor * a if stage % 2 else load_point(deposit, x)
                    _, along_z, along_y, along_x = vector_in(field, read(offsets, k), fractions_at(notes, k), grid)
                    pulled = dots((along_z, along_y, along_x, point(0, 0, 0, 0)), left)
                    pulled *= inside(load_point(at, x), grid)
                    store(outgoing, x, a + pulled)
                    if stage % 2:
                        store(deposit, x, left)
                        store(earlier, x, factor * 0.5 * pulled)
                incoming = outgoing


@inline
def _spread(field: np.ndarray, index: int, dy: int, dx: int, fy: float, fx: float, value: Vector) -> None:
    far = fy * value
    near = value - far
    add_to(field, index, near - fx * near)
    add_to(field, index + dx, fx * near)
    add_to(field, index + dy, far - fx * far)
    add_to(field, index + dy + dx, fx * far)


@kernel
def _deposit(
    start: np.ndarray,
    path: np.ndarray,
    deposits: np.ndarray,
    reach: np.ndarray,
    backwards: bool,
    spans: np.ndarray,
    momenta: np.ndarray,
    flat: np.ndarray,
    offsets: np.ndarray,
    notes: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Each task owns planes of the fields and takes what lands on them, so no two threads add to one voxel."""
    _, steps, depth, height, width, _ = momenta.shape
    grid = lattice(depth, height, width, LANES)
    plane, (dz, dy, dx) = height * width * LANES, grid[1]
    clear(flat, begin * plane, end * plane)
    for volume in range(begin // depth, (end - 1) // depth + 1):
        b, step = divmod(volume, steps)
        low, high, field = max(begin - volume * depth, 0), min(end - volume * depth, depth), momenta[b, step]
        taken = steps - 1 - step if backwards else step
        for z in range(len(spans)):
            for y in range(spans.shape[1]):
                for stage in range(2 * taken, 2 * taken + 2):
                    if reach[b, stage, z, y, 1] < low - 1 or (high < depth and reach[b, stage, z, y, 0] > high):
                        continue
                    at = path[b, stage - 1, z, y] if stage else start[b % len(start), z, y]
                    deposit, first, last = deposits[b, stage, z, y], spans[z, y, 0], spans[z, y, 1]
                    if not stage and _are_nodes(at, z, y, first, last, field):
                        for x in range(first * LANES, last * LANES * (low <= z < high), LANES):
                            add_to(field[z, y], x, load_point(deposit, x))
                        continue
                    locate_row(at, first, last, grid, offsets, notes)
                    for x in range(first, last):
                        index, (fz, fy, fx) = read(offsets, x), fractions_at(notes, x)
                        value = load_point(deposit, x * LANES)
                        if low * plane <= index < high * plane:
                            _spread(field, index, dy, dx, fy, fx, value - fz * value)
                        if low * plane <= index + plane < high * plane:
                            _spread(field, index + dz, dy, dx, fy, fx, fz * value)


def _path_shape(increments: Tensor, start: Tensor) -> tuple[int, ...]:
    require_shape(increments, (*increments.shape[:5], LANES))
    require_shape(start, (increments.shape[0], *start.shape[1:4], LANES), shared=True)
    return increments.shape[0], 2 * increments.shape[1], *start.shape[1:]


def trace(
    increments: Tensor, start: Tensor, backwards: bool = False, work: Workspace | None = None, gain: Gain = UNIT_GAIN
) -> Tensor:
    path = output(work, "path", _path_shape(increments, start), start)
    support = support_of(work, start.shape[1:4])
    arguments = array(increments), array(start), backwards, np.array([*gain, 0], np.float32), support.spans, array(path)
    in_parallel(
        lambda *items: _trace(*arguments, *empty_cells(support.width), *items),
        support.plane_sizes * path.shape[1],
        path.shape[0],
    )
    return path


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
    require_shape(path, _path_shape(increments, start))
    require_shape(covector, (path.shape[0], *start.shape[1:]))
    support = support_of(work, start.shape[1:4])
    momenta, carried = output(work, "momenta", increments.shape, path), output(work, "carried", covector.shape, path)
    record = array(output(work, "deposits", path.shape, path)), array(output(work, "reach", (*path.shape[:4], 2), path))
    points = array(start), array(path)
    carry = (
        array(increments),
        *points,
        array(covector),
        backwards,
        to_start,
        np.array([*gain, 0], np.float32),
        support.spans,
        *record,
        array(carried),
    )
    in_parallel(
        lambda *items: _carry(*carry, *empty_cells(support.width), *items),
        support.plane_sizes * path.shape[1],
        path.shape[0],
    )
    # Planes of the fields are about as busy as the planes of points that start on them.
    depth = increments.shape[2]
    busy = (
        2 * support.plane_sizes if depth == start.shape[1] else np.full(depth, 2 * support.plane_sizes.sum() // depth)
    )
    deposit = *points, *record, backwards, support.spans, array(momenta), array(momenta).reshape(-1)
    in_parallel(
        lambda *items: _deposit(*deposit, *empty_cells(support.width), *items),
        busy,
        path.shape[0] * increments.shape[1],
        1,
    )
    return momenta, carried if to_start else None
