"""Operations on a state (B, N, 4) that is cut into blocks, one for each term of a kernel.

They are defined here by one call for each block. On a coarse level such a call costs more than its arithmetic, so the
CPU has versions that take all blocks at once.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.ops.layout import LANES, Bands, transposed


def _split(state: Tensor, bank: Sequence[Bands], steps: int) -> list[Tensor]:
    shapes = [(steps, *(band.matrix.shape[1] for band in bands)) for bands in bank]
    parts = state.split_with_sizes(list(map(math.prod, shapes)), 1)
    return [part.view(len(state), *shape, LANES) for part, shape in zip(parts, shapes, strict=True)]


def synthesise(state: Tensor, bank: Sequence[Bands], fields: Tensor) -> None:
    """Overwrite `fields` (B, T, Z, Y, X, 4) by the sum of the blocks, each filtered by its own bands."""
    for number, (block, bands) in enumerate(zip(_split(state, bank, fields.shape[1]), bank, strict=True)):
        ops.separable(block.flatten(0, 1), bands, fields.flatten(0, 1), add=number > 0)


def synthesise_adjoint(fields: Tensor, bank: Sequence[Bands], state: Tensor) -> None:
    """Add to `state` the transpose of `synthesise`."""
    for block, bands in zip(_split(state, bank, fields.shape[1]), bank, strict=True):
        block += ops.separable(fields.flatten(0, 1), transposed(bands)).view_as(block)
