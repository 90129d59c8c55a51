"""How the kernel and the map grow with the image. Free of torch."""

import math

from lddmm_torch import constants
from lddmm_torch.images.settings import Settings

_USUAL_LEVELS = 3


def doublings(settings: Settings, extent: float) -> int:
    """How often an image that is `extent` voxels across has doubled beyond the size that the settings describe."""
    usual = constants.COARSEST_LEVEL[1] * 2 ** (_USUAL_LEVELS - 1)
    return math.ceil(math.log2(extent / usual)) if settings.adapt_levels and extent > usual else 0


def map_spacing(settings: Settings, extent: float) -> float:
    """In voxels. A kernel that has been widened needs no more nodes than it did before."""
    return settings.map_spacing * 2 ** (doublings(settings, extent) * settings.adapts_map_spacing)
