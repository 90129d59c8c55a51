"""From settings, and any modules that a user gave, to the solver's model and plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch.nn import Module

from lddmm_torch import constants, nn
from lddmm_torch.geometry.orientation import Orientation
from lddmm_torch.images.prepare.normalise import Prepared
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.sizes import map_spacing
from lddmm_torch.matching import features
from lddmm_torch.matching.extras import Extra
from lddmm_torch.matching.mismatch import Mismatch
from lddmm_torch.matching.model import Model
from lddmm_torch.matching.plan import Plan, Stage
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.shooting import ExactShootingProblem, ShootingProblem
from lddmm_torch.matching.symmetric import SymmetricMismatch
from lddmm_torch.matching.volume import Volume, coarser_grid
from lddmm_torch.nn.kernels import spectral_root
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.similarity import is_plain
from lddmm_torch.nn.terms import CalibratedTerm, DifferenceTerm, Term


def default_similarity(settings: Settings, unit: float = 1.0) -> nn.Similarity:
    """For voxels `unit` wide."""
    match settings.chosen_similarity:
        case "lncc":
            return nn.LNCC(floor=constants.VARIANCE_FLOOR, difference_weight=settings.difference_weight, spacing=unit)
        case "mind":
            return nn.MIND(distance=constants.MIND_DISTANCE * unit, sigma=constants.MIND_PATCH * unit, spacing=unit)
        case name:
            return nn.MutualInformation() if name == "mi" else nn.SquaredDifference(spacing=unit)


def window_radius(similarity: Module, unit: float) -> int:
    radius = similarity.radius if isinstance(similarity, nn.LNCC) else None
    return constants.WINDOW_RADIUS if radius is None else max(1, round(radius / unit))


def model_of(settings: Settings, kernel: Module, similarity: Module, pyramid: Pyramid) -> Model:
    softness = 1.0
    if pyramid.ndim == 2:
        growth = max(1, pyramid.extent / constants.LARGE_PICTURE) ** 2
        softness = min(constants.SLICE_STIFFNESS * growth, constants.STIFFEST_PICTURE)
    bind: Callable[..., Term] = partial(CalibratedTerm, cost=similarity)
    describe, problem = None, ImageProblem
    if isinstance(similarity, nn.MIND) and is_plain(similarity, nn.MIND):
        # Descriptors are made once for a level and then warped, which costs far less than making them each time.
        describe = partial(features.described, similarity.descriptor, pyramid.unit)
        bind = partial(DifferenceTerm, lambda_squared=constants.LAMBDA_SQUARED["mind"])
    elif isinstance(similarity, nn.Similarity):
        bind = similarity.bind
    if settings.shooting:
        problem = ShootingProblem if settings.optimiser == "adam" else ExactShootingProblem
    mismatches: list[list[type[Mismatch]]] = [
        [Mismatch, SymmetricMismatch],
        [features.TensorMismatch, features.SymmetricTensorMismatch],
    ]
    return Model(
        root=kernel.root if isinstance(kernel, nn.Kernel) else partial(spectral_root, kernel),
        bind=bind,
        describe=describe,
        time_steps=settings.chosen_time_steps,
        stiffness=settings.stiffness * softness,
        penalty=settings.distortion_penalty * constants.DISTORTION_PENALTY / softness,
        barrier=constants.BARRIER,
        unit=pyramid.unit,
        mismatch=mismatches[settings.tensors][settings.symmetric],
        problem=problem,
    )


def extras_of(settings: Settings, fixed: Prepared, moving: Prepared, main: Pyramid, model: Model) -> list[Extra]:
    """Channels are compared as the main images are, and labels by the squared difference of their codes."""
    level = main.level(1)

    def pyramid(*pair: Prepared) -> Pyramid:
        first, second = (Volume.on(level.values.device, image) for image in pair)
        return Pyramid(first, second, ndim=main.ndim, unit=main.unit, reach=level.reach)

    weights = filter(None, settings.channel_weights or [1.0] * len(fixed.channels))
    channels = zip(weights, fixed.channels, moving.channels, strict=True)
    extras = [Extra(pyramid(*pair), weight, model.bind, model.describe) for weight, *pair in channels]
    if fixed.codes and moving.codes:
        bind = partial(DifferenceTerm, lambda_squared=constants.LABEL_LAMBDA_SQUARED)
        extras.append(Extra(pyramid(fixed.codes, moving.codes), settings.label_weight, bind))
    return extras


def plan_of(settings: Settings, pyramid: Pyramid, axes: Orientation, deeper: bool = False) -> Plan:
    """A large image gets more levels, and a small one fewer. `deeper` adds one if there is room."""
    iterations, (fewest, most) = list(settings.iterations), constants.COARSEST_LEVEL
    while settings.adapt_levels and pyramid.extent / 2 ** (len(iterations) - 1) > most:
        iterations.insert(0, iterations[0])
    while settings.adapt_levels and len(iterations) > 1 and pyramid.extent / 2 ** (len(iterations) - 1) < fewest:
        iterations[:2] = [sum(iterations[:2])]
    if (
        deeper
        and (settings.chooses_kernel or settings.adapt_levels)
        and pyramid.extent / 2 ** len(iterations) >= fewest
    ):
        iterations.insert(0, iterations[0])
    box, own, stages = pyramid.box, slice(-pyramid.ndim, None), []
    finest = map_spacing(settings, pyramid.extent)
    widened = finest if finest > settings.map_spacing else 0
    for number, count in enumerate(iterations):
        shrink = 2 ** (len(iterations) - 1 - number)
        distance = (finest if shrink == 1 else max(2 * shrink, widened)) * pyramid.unit
        sizes = box.shape[own], tuple(box.spacing[own].tolist()), coarser_grid(box, distance).shape[own]
        lattice = Lattice(*sizes, constants.NARROWEST_GAUSSIAN * distance, axes.order, axes.signs)
        stages += [Stage(shrink, count, lattice)] * (count > 0)
    tolerance = 0 if settings.optimiser == "adam" else constants.TOLERANCE
    return Plan(stages, settings.optimiser, tolerance, constants.REPARAMETRISE_EVERY * settings.reparametrise)


def annealed(plan: Plan) -> Plan:
    """For a kernel with wide Gaussians. A coarse voxel is one measurement, and must not count as all that it covers."""
    finest = plan.stages[-1].shrink
    return plan.through(
        [
            replace(stage, stiffness=(stage.shrink / finest) ** 2, full_step_width=constants.FULL_STEP_WIDTH)
            for stage in plan.stages
        ]
    )
