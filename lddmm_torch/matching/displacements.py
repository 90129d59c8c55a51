"""A search over displacements, which finds matches that a descent cannot slide to.

Every patch of the fixed image is compared with the moving one under every shift within reach. The patches then choose
their shifts, each ever more tightly tied to the mean of its neighbours' (Heinrich, Papież, Schnabel and Handels, 2014).
"""

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.matching.features import MARGIN, described
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.volume import Volume, blurred, coarser_grid, filtered, gaussian_band
from lddmm_torch.nn.mind import MINDDescriptor
from lddmm_torch.ops.precision import product


def searched_map(level: Level, world: np.ndarray) -> NodeMap:
    """A smooth map that follows the affine one. It need not be a flow, and it may fold."""
    patch = constants.SEARCH_PATCH * level.spacing
    grid = coarser_grid(level.grid, patch)
    scores, shifts = _scores(level, world, grid, patch)
    lengths = scores.new_tensor(shifts * level.grid.spacing / level.spacing)
    found = _coupled(scores, lengths, grid, 2 * patch)
    return NodeMap.of(pad(found * found.new_tensor(level.spacing / grid.spacing), (0, 1)), grid, world)


def _centred(descriptors: Volume) -> Tensor:
    """Of about unit length, and with a mean of zero. Where nothing is known they are zero, which favours no shift."""
    values = descriptors.values - descriptors.values.mean(1, True)
    values -= values.mean((2, 3, 4), True)
    values /= (values.square().sum(1, True) + constants.FAINT_DESCRIPTOR).sqrt()
    return (values if descriptors.mask is None else values * descriptors.mask)[0]


def _scores(level: Level, world: np.ndarray, grid: Grid, patch: float) -> tuple[Tensor, np.ndarray]:
    """How well the patches around a grid's nodes match under each shift (D, *grid), and those shifts in voxels."""
    level = described(MINDDescriptor(distance=1, sigma=constants.SEARCH_BLUR), 1, level, world)
    fixed, moving, (depth, height, width) = _centred(level.fixed), _centred(level.moving), level.grid.shape
    margins = MARGIN * (np.array(level.grid.shape) > 1)
    reach = np.minimum((constants.SEARCH_REACH * level.spacing / level.grid.spacing).round(), margins).astype(int)
    along_z, along_y, along_x = (range(margin - r, margin + r + 1) for margin, r in zip(margins, reach, strict=True))
    sizes = zip(level.grid.shape, grid.shape, level.grid.spacing, strict=True)
    patches = tuple(gaussian_band(n, np.linspace(0, n - 1, nodes), patch / step) for n, nodes, step in sizes)
    scores = []
    for z, y in itertools.product(along_z, along_y):
        rows = moving[:, z : z + depth, y : y + height, along_x.start : along_x.stop - 1 + width]
        products = fixed.new_zeros((len(along_x), depth, height, width))
        for own, shifted in zip(fixed, rows.unfold(3, width, 1).movedim(3, 1), strict=True):
            products.addcmul_(own, shifted)
        scores.append(filtered(products[None], patches)[0])
    return torch.cat(scores), np.array(list(itertools.product(along_z, along_y, along_x))) - margins


def _coupled(scores: Tensor, shifts: Tensor, grid: Grid, width: float) -> Tensor:
    """The field (*grid, 3) on which the patches agree. One whose best shift stands out has more say."""
    scores = scores - scores.mean(0)
    scores = (scores / scores.square().mean(0).sqrt().mean().clamp(min=1e-12)).movedim(0, -1).contiguous()
    say = (scores.amax(-1).square() + 1e-6)[None, None]
    total, field = blurred(say, grid, width), scores.new_zeros((*grid.shape, 3))
    for coupling in constants.SEARCH_COUPLINGS:
        chosen = shifts[(scores + coupling * (product(2 * field, shifts.T) - shifts.square().sum(1))).argmax(-1)]
        field = (blurred(chosen.movedim(-1, 0) * say, grid, width) / total)[0].movedim(0, -1)
    return field
