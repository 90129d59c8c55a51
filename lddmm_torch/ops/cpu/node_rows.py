"""What the warp and its adjoint share: a row of nodes at the voxels' resolution along x.

It is held as coordinates, in blocks of eight z, eight y and eight x. Only making it goes point by point; the rows of
voxels between two such go eight voxels at a time.
"""

from weakref import WeakKeyDictionary

import numpy as np

from lddmm_torch.ops.cpu.arrays import scratch
from lddmm_torch.ops.cpu.compiler import inline, part
from lddmm_torch.ops.cpu.memory import Address
from lddmm_torch.ops.cpu.simd import WIDE, Vector
from lddmm_torch.ops.layout import Placement


@part
def span_beside(spans: Address, firsts: Address, node: int) -> tuple[int, int]:
    """What the spans cover in the rows of voxels on either side of a row of nodes."""
    low, high = 1 << 30, 0
    for y in range(firsts[max(node - 1, 0)], firsts[node + 1]):
        if spans[2 * y] < spans[2 * y + 1]:
            low, high = min(low, spans[2 * y]), max(high, spans[2 * y + 1])
    return low, high


@inline
def mapped(columns: Address, z: Vector, y: Vector, x: Vector) -> tuple[Vector, Vector, Vector]:
    """`cells.combine` for eight points."""
    return (
        columns[12] + columns[0] * z + columns[4] * y + columns[8] * x,
        columns[13] + columns[1] * z + columns[5] * y + columns[9] * x,
        columns[14] + columns[2] * z + columns[6] * y + columns[10] * x,
    )


def two_rows(width: int) -> np.ndarray:
    return scratch(2, -(-width // WIDE) * 3 * WIDE)


_tables: WeakKeyDictionary[Placement, tuple[np.ndarray, ...]] = WeakKeyDictionary()


def tables(placement: Placement) -> tuple[np.ndarray, ...]:
    """`Placement.cells` with room to read eight at a time, and the first row of voxels from each row of nodes on."""
    if placement not in _tables:
        padded = (np.concatenate([table, np.zeros((3, WIDE), table.dtype)], 1) for table in placement.cells)
        _tables[placement] = *padded, np.searchsorted(placement.positions[1], np.arange(placement.nodes[1] + 1))
    return _tables[placement]
