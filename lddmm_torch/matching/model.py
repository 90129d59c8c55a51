"""What is minimised: E = ½∫|u|² dt + D/λ², and the penalty on distortion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.roots import Root
from lddmm_torch.nn.terms import Term


@dataclass(frozen=True, kw_only=True)
class Model:
    """The energy, with the seams at which its parts are bound to a level.

    Attributes:
        root: a kernel's `root`.
        geodesics: the `root` of the kernel whose geodesics shooting follows, if that is another.
        bind: a similarity's `bind`.
        describe: replaces a level's images by features, given the affine start.
        stiffness: a factor on λ².
        penalty: the weight, for each voxel, of the penalty on distortion.
        barrier: how much steeper that penalty is near a fold.
        unit: the world length in which velocities are measured.
        direction: the unit vector, in the axes of the fixed box, along which the map may move, if it is restricted.
    """

    root: Callable[[Lattice, int], Root]
    geodesics: Callable[[Lattice, int], Root] | None = None
    bind: Callable[[Level], Term]
    time_steps: int
    stiffness: float = 1.0
    penalty: float = 0.0
    barrier: float = 0.0
    unit: float = 1.0
    direction: tuple[float, ...] | None = None
    describe: Callable[[Level, np.ndarray], Level] | None = None
    mismatch: type[Mismatch] = Mismatch
    problem: type[ImageProblem] = ImageProblem
