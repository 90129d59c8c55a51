"""The determinants at the corners of a map's cells, and a penalty on those that are far from one."""

import numpy as np
from torch import Tensor

from lddmm_torch.ops.cpu.arrays import array, flat_view, output, require_shape, support_of
from lddmm_torch.ops.cpu.cells import add_to, cross, dots
from lddmm_torch.ops.cpu.compiler import inline, kernel
from lddmm_torch.ops.cpu.memory import load_point
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.cpu.simd import lane, larger, point, smaller, total
from lddmm_torch.ops.cpu.tape import launch, partial_sums, totals
from lddmm_torch.ops.layout import KNEE, LANES, Workspace


@inline
def _span(spans: np.ndarray, z: int, y: int) -> tuple[int, int]:
    if 0 <= z < len(spans) and 0 <= y < spans.shape[1]:
        return spans[z, y, 0], spans[z, y, 1]
    return 0, 0


@kernel
def _distortion(
    nodes: np.ndarray,
    weight: float,
    least: float,
    barrier: float,
    spans: np.ndarray,
    force: np.ndarray,
    smallest: np.ndarray,
    values: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Each task owns planes of the force, and also visits the plane on either side of them."""
    _, depth, height, width = smallest.shape
    plane, line = height * width * LANES, width * LANES
    for item in range(max(begin - 1, 0), min(end + 1, len(values))):
        b, z = divmod(item, depth)
        value = 0.0
        for y in range(height):
            first, last = spans[z, y, 0], spans[z, y, 1] - 1
            sides = _span(spans, z - 1, y), _span(spans, z + 1, y), _span(spans, z, y - 1), _span(spans, z, y + 1)
            for x in range(first, last + 1):
                at = item * plane + y * line + x * LANES
                here = load_point(nodes, at)
                has_z0, has_z1 = sides[0][0] <= x < sides[0][1], sides[1][0] <= x < sides[1][1]
                has_y0, has_y1 = sides[2][0] <= x < sides[2][1], sides[3][0] <= x < sides[3][1]
                z0 = here - load_point(nodes, at - plane) if has_z0 else point(1, 0, 0, 0)
                z1 = load_point(nodes, at + plane) - here if has_z1 else point(1, 0, 0, 0)
                y0 = here - load_point(nodes, at - line) if has_y0 else point(0, 1, 0, 0)
                y1 = load_point(nodes, at + line) - here if has_y1 else point(0, 1, 0, 0)
                x0 = here - load_point(nodes, at - LANES) if x > first else point(0, 0, 1, 0)
                x1 = load_point(nodes, at + LANES) - here if x < last else point(0, 0, 1, 0)
                faces = cross(y0, x0), cross(y0, x1), cross(y1, x0), cross(y1, x1)
                d0, d1 = dots(faces, z0), dots(faces, z1)
                squeezed0, squeezed1 = larger(1 - d0 * (1 / least), 0), larger(1 - d1 * (1 / least), 0)
                stretched0, stretched1 = larger(d0 * least - 1, 0), larger(d1 * least - 1, 0)
                excess = total(
                    squeezed0 * squeezed0 + squeezed1 * squeezed1 + stretched0 * stretched0 + stretched1 * stretched1
                )
                if begin <= item < end:
                    low = smaller(d0, d1)
                    smallest[b, z, y, x] = min(min(lane(low, 0), lane(low, 1)), min(lane(low, 2), lane(low, 3)))
                if excess == 0:
                    continue
                crushed0, crushed1 = larger(squeezed0 - KNEE, 0), larger(squeezed1 - KNEE, 0)
                value += excess + barrier * total(crushed0 * crushed0 + crushed1 * crushed1)
                s0 = (stretched0 * least - (squeezed0 + barrier * crushed0) * (1 / least)) * (weight / 8)
                s1 = (stretched1 * least - (squeezed1 + barrier * crushed1) * (1 / least)) * (weight / 8)
                on_z0 = (
                    lane(s0, 0) * faces[0] + lane(s0, 1) * faces[1] + lane(s0, 2) * faces[2] + lane(s0, 3) * faces[3]
                )
                on_z1 = (
                    lane(s1, 0) * faces[0] + lane(s1, 1) * faces[1] + lane(s1, 2) * faces[2] + lane(s1, 3) * faces[3]
                )
                if has_z0 and begin <= item - 1 < end:
                    add_to(force, at - plane, on_z0 * -1)
                if has_z1 and begin <= item + 1 < end:
                    add_to(force, at + plane, on_z1)
                if not begin <= item < end:
                    continue
                z00, z01 = lane(s0, 0) * z0 + lane(s1, 0) * z1, lane(s0, 1) * z0 + lane(s1, 1) * z1
                z10, z11 = lane(s0, 2) * z0 + lane(s1, 2) * z1, lane(s0, 3) * z0 + lane(s1, 3) * z1
                own = on_z0 * int(has_z0) - on_z1 * int(has_z1)
                for present, step, pull in (
                    (has_y0, -line, cross(z00, x0) + cross(z01, x1)),
                    (has_y1, line, cross(x0, z10) + cross(x1, z11)),
                    (x > first, -LANES, cross(y0, z00) + cross(y1, z10)),
                    (x < last, LANES, cross(z01, y0) + cross(z11, y1)),
                ):
                    if present:
                        add_to(force, at + step, pull)
                        own -= pull
                add_to(force, at, own)
        if begin <= item < end:
            values[item] = value * weight / 16


def distortion(
    nodes: Tensor, force: Tensor, weight: float, least: float, work: Workspace | None = None, barrier: float = 0.0
) -> tuple[Tensor, Tensor]:
    require_shape(nodes, (*nodes.shape[:4], LANES))
    require_shape(force, nodes.shape)
    support, smallest = support_of(work, nodes.shape[1:4]), output(work, "smallest", nodes.shape[:4], nodes)
    values = partial_sums(*nodes.shape[:2])
    inputs = array(nodes), float(weight), float(least), float(barrier), support.spans
    outputs = flat_view(force), array(smallest), values.reshape(-1)
    in_parallel(
        lambda *items: launch(_distortion, *inputs, *outputs, *items),
        support.plane_sizes,
        nodes.shape[0],
        overlapping=True,
    )
    return totals(values), smallest
