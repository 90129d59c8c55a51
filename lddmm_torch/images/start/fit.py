"""The second step of a registration: the affine map that the settings ask for, as a start or as the result."""

from dataclasses import replace

import numpy as np

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.images.pair import Pair
from lddmm_torch.images.start.affine_fit import Kind
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.start.given import doubts_of_points, given_affine, given_map, of_kind
from lddmm_torch.images.start.poses import Poses
from lddmm_torch.images.start.refining import refined
from lddmm_torch.images.start.search import find_start, mask_missing
from lddmm_torch.nn import LNCC, MutualInformation, Similarity


def fit_affine(pair: Pair) -> Start:
    settings, pyramid, guides, own = pair.settings, pair.scalars, pair.guides, pair.similarity
    init, transform = settings.init, settings.transform
    kind: Kind = transform if transform != "deformable" else "rigid" if init == "rigid" else "affine"
    searched: Kind = "rigid" if init == "rigid" and kind != "translation" else kind
    similarity = MutualInformation() if isinstance(own, MutualInformation) else LNCC(floor=constants.VARIANCE_FLOOR)
    unfinished = settings.is_linear
    fitted = guides.least_squares(kind, pyramid.ndim, is_final=unfinished) if guides else None
    if unfinished and guides:
        if fitted is None:
            raise InputError(f"the points are too few, or lie too flat, to decide a transform that is {kind}")
        start, unfinished = Start(fitted, f"{kind}, fitted to the given points"), False
    elif pair.components.init is not None:
        world, target = given_map(pair.components.init, pair.fixed.subject.image.grid, pyramid)
        start = Start(world, "a given map", target=None if unfinished else target)
    elif not isinstance(init, str):
        start = Start(given_affine(init, pyramid.ndim), "a given matrix")
    elif init == "none":
        start = Start(np.eye(4), "the placement in the headers")
    elif init == "centre":
        start = Start(Poses(pyramid, "translation", similarity).centred, "the centres of mass, joined")
    elif fitted is not None:
        start = Start(fitted, f"{kind}, fitted to the given points")
    else:
        is_own = type(own) is type(similarity) and pair.components.similarity is None
        final = unfinished and searched == kind and is_own and not pair.extras
        start = find_start(pyramid, searched, similarity, final)
        unfinished &= not final
    if unfinished:
        if not isinstance(own, Similarity):
            raise InputError(f"transform {kind} needs an nn.Similarity, not a {type(own).__name__}")
        start = refined(of_kind(start, kind, pyramid), start.masked or pyramid, kind, own, pair.extras)
    elif start.score is None and not settings.is_linear and not start.target:
        start = mask_missing(pyramid, start) or start
    return replace(start, notes=(*start.notes, *doubts_of_points(guides, pyramid.ndim)))
