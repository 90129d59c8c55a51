"""Characteristics of a flow, and the momentum that their adjoint leaves behind."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, output, require_shape, support_of
from lddmm_torch.ops.cpu.cells import add_to, clear, dots, lattice, locate, vector_at
from lddmm_torch.ops.cpu.compiler import inline, kernel
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import Vector, lane, larger, load_point, point, smaller, store
from lddmm_torch.ops.layout import LANES, Workspace

# A step has two stages. The even one reads the field at the step's start and moves half way; the odd one reads it
# there and moves the whole way from the start. Stage s reads at path[s − 1], and the first at `start`.


@inline
def _stage(stage: int, steps: int, backwards: bool) -> tuple[int, np.float32]:
    """Which increment a stage reads, and the factor on it."""
    factor = (1.0 if stage % 2 else 0.5) * (-1 if backwards else 1)
    return steps - 1 - stage // 2 if backwards else stage // 2, np.float32(factor)


@kernel
def _trace(
    increments: np.ndarray,
    start: np.ndarray,
    backwards: bool,
    spans: np.ndarray,
    path: np.ndarray,
    begin: int,
    end: int,
) -> None:
    _, steps, depth, height, width, _ = increments.shape
    grid = lattice(depth, height, width, LANES)
    for item in range(begin, end):
        b, z = divmod(item, len(spans))
        for y in range(spans.shape[1]):
            at = base = start[b % len(start), z, y]
            for stage in range(2 * steps):
                step, factor = _stage(stage, steps, backwards)
                field, moved = increments[b, step], path[b, stage, z, y]
                for x in range(spans[z, y, 0] * LANES, spans[z, y, 1] * LANES, LANES):
                    store(moved, x, load_point(base, x) + factor * vector_at(field, 0, load_point(at, x), grid)[0])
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
    spans: np.ndarray,
    deposits: np.ndarray,
    reach: np.ndarray,
    carried: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Carry the covector back. Note what each stage leaves on its field, and the planes that each row reaches."""
    _, steps, depth, height, width, _ = increments.shape
    grid = lattice(depth, height, width, LANES)
    for item in range(begin, end):
        b, z = divmod(item, len(spans))
        for y in range(spans.shape[1]):
            incoming, outgoing = covector[b, z, y], carried[b, z, y]
            for stage in range(2 * steps - 1, -1, -1):
                step, factor = _stage(stage, steps, backwards)
                field, deposit, earlier = increments[b, step], deposits[b, stage, z, y], deposits[b, stage - 1, z, y]
                at = path[b, stage - 1, z, y] if stage else start[b % len(start), z, y]
                lowest, highest = point(depth, 0, 0, 0), point(0, 0, 0, 0)
                for x in range(spans[z, y, 0] * LANES, spans[z, y, 1] * LANES, LANES):
                    here, a = load_point(at, x), load_point(incoming, x)
                    left = factor * (a if stage % 2 else load_point(deposit, x))
                    _, along_z, along_y, along_x, inside = vector_at(field, 0, here, grid)
                    pulled = dots(along_z, along_y, along_x, left) * inside
                    store(deposit, x, left)
                    store(outgoing, x, a + pulled)
                    if stage % 2:
                        store(earlier, x, pulled)
                    lowest, highest = smaller(here, lowest), larger(here, highest)
                reach[b, stage, z, y, 0], reach[b, stage, z, y, 1] = lane(lowest, 0), lane(highest, 0)
                incoming = outgoing


@inline
def _spread(field: np.ndarray, index: int, dy: int, dx: int, fraction: Vector, value: Vector) -> None:
    far = lane(fraction, 1) * value
    near, fx = value - far, lane(fraction, 2)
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
    begin: int,
    end: int,
) -> None:
    """Each task owns planes of the fields and takes what lands on them, so no two threads add to one voxel."""
    _, steps, depth, height, width, _ = momenta.shape
    grid = lattice(depth, height, width, LANES)
    clear(flat, begin * height * width * LANES, end * height * width * LANES)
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
                    deposit = deposits[b, stage, z, y]
                    for x in range(spans[z, y, 0] * LANES, spans[z, y, 1] * LANES, LANES):
                        index, plane, fraction, _ = locate(load_point(at, x), grid)
                        value = load_point(deposit, x)
                        far = lane(fraction, 0) * value
                        if low <= plane < high:
                            _spread(field, index, grid[3], grid[4], fraction, value - far)
                        if low <= plane + 1 < high:
                            _spread(field, index + grid[2], grid[3], grid[4], fraction, far)


def _path_shape(increments: Tensor, start: Tensor) -> tuple[int, ...]:
    require_shape(increments, (*increments.shape[:5], LANES))
    require_shape(start, (len(increments), *start.shape[1:4], LANES), shared=True)
    return len(increments), 2 * increments.shape[1], *start.shape[1:]


def trace(increments: Tensor, start: Tensor, backwards: bool = False, work: Workspace | None = None) -> Tensor:
    path = output(work, "path", _path_shape(increments, start), start)
    support = support_of(work, start.shape[1:4])
    arguments = array(increments), array(start), backwards, support.spans, array(path)
    in_parallel(lambda *items: _trace(*arguments, *items), np.tile(support.plane_sizes * path.shape[1], len(path)))
    return path


def trace_adjoint(
    increments: Tensor,
    start: Tensor,
    path: Tensor,
    covector: Tensor,
    backwards: bool = False,
    work: Workspace | None = None,
) -> tuple[Tensor, Tensor]:
    require_shape(path, _path_shape(increments, start))
    require_shape(covector, (len(path), *start.shape[1:]))
    support = support_of(work, start.shape[1:4])
    momenta, carried = output(work, "momenta", increments.shape, path), output(work, "carried", covector.shape, path)
    notes = array(output(work, "deposits", path.shape, path)), array(output(work, "reach", (*path.shape[:4], 2), path))
    points = array(start), array(path)
    carry = array(increments), *points, array(covector), backwards, support.spans, *notes, array(carried)
    in_parallel(lambda *items: _carry(*carry, *items), np.tile(support.plane_sizes * path.shape[1], len(path)))
    # Planes of the fields are about as busy as the planes of points that start on them.
    depth = increments.shape[2]
    busy = (
        2 * support.plane_sizes if depth == start.shape[1] else np.full(depth, 2 * support.plane_sizes.sum() // depth)
    )
    deposit = *points, *notes, backwards, support.spans, array(momenta), array(momenta).reshape(-1)
    in_parallel(lambda *items: _deposit(*deposit, *items), np.tile(busy, len(path) * increments.shape[1]), 1)
    return momenta, carried
