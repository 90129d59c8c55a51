"""How soft the kernel may be at its fine scales, from what a pair shows on the coarse levels.

docs/model.md gives the reasoning.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from lddmm_torch import constants
from lddmm_torch.matching.evidence import local_fit, weighted_mean
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.reverse import distance, positions
from lddmm_torch.matching.volume import blurred, cleared
from lddmm_torch.ops.layout import index_grid

_STEEPNESS = 2, 8, 2  # persistence lies between 0 and 2, and the other two range over decades


@dataclass(frozen=True)
class Evidence:
    """Of a map's detail, which is what smoothing removes. U(α) is the unexplained share with α times that detail.

    Attributes:
        gain: U(0)/U(1) − 1. It is near 0 if the images have no use for the detail.
        persistence: (U(0) − U(2))/(U(0) − U(1)). It is 0 if the detail is at its optimum already, and 2 if twice as
            much gains twice as much, because the kernel has held it back.
        disagreement: the mean distance between the maps of the two directions, in voxels of the level.
    """

    gain: float
    persistence: float
    disagreement: float

    @classmethod
    def of(cls, level: Level, found: NodeMap, directions: tuple[NodeMap, NodeMap]) -> Evidence:
        shift = (found.nodes - index_grid(found.grid.shape, found.nodes)).movedim(-1, 1).contiguous()
        fine = (shift - blurred(shift, found.grid, constants.DETAIL_OF_MAP * level.spacing)).movedim(1, -1)
        explained, variance, weight = local_fit(level, found)
        weight = cleared(weight, level.radius)
        fits = (local_fit(level, found._replace(nodes=found.nodes + sign * fine))[0] for sign in (-1, 1))
        own, without, doubled = (1 - weighted_mean(each, weight * variance) for each in (explained, *fits))
        forward, backward = (positions(each, level.grid) for each in directions)
        gap = distance(forward, backward, level.grid) / level.spacing
        least = constants.LEAST_CHANGE
        return cls(
            gain=(max(without - own, 0) + least) / max(own, least),
            persistence=(max(without - doubled, 0) + least) / (max(without - own, 0) + least),
            disagreement=weighted_mean(gap, weight * variance.sqrt()),
        )

    @property
    def softness(self) -> float:
        """The factor on the finest scale's amplitude."""
        return self.softness_at(constants.HALVES)

    def softness_at(self, halves: Iterable[float]) -> float:
        """Each piece of evidence keeps a share of the most, which is a half at its value in `halves`."""
        least, most = constants.SOFTNESS
        # Detail that explains much is sharp, so that twice as much of it overshoots even where more is to be found.
        figures = self.gain, self.persistence * (1 + self.gain), self.disagreement
        gain, persistence, disagreement = map(_share, figures, halves, _STEEPNESS)
        return least + (most - least) * gain * persistence * (1 - disagreement)


def _share(value: float, half: float, power: float) -> float:
    """Hill's function, which rises from 0 to 1."""
    return float(1 - 1 / (1 + (value / half) ** power))
