"""One subject's change, carried to another subject."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import InputError, RegistrationError, RegistrationWarning
from lddmm_torch.geodesics.base import Geodesic
from lddmm_torch.geodesics.connection import Particles, Transported, transported
from lddmm_torch.geodesics.images import ImageGeodesic, RegistrationGeodesic
from lddmm_torch.geodesics.shapes import ShapeGeodesic
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lift_matrix
from lddmm_torch.images.registration import Registration
from lddmm_torch.images.results.momenta import as_density, lattice_metric
from lddmm_torch.nn.hamilton import conserving, energy_drift
from lddmm_torch.ops.layout import affine_image
from lddmm_torch.shapes.model import size_of
from lddmm_torch.shapes.shooting import leading_modes

# Where the kernel is inverted, its eigenvalues are raised by a share of the peak. A lower one needs more time steps.
_FLOOR_OF_SHAPES, _FLOOR_OF_IMAGES = 1e-7, 0.02
_NUDGE_OF_SHAPES, _NUDGE_OF_IMAGES = 1e-5, 0.02  # of the narrowest width, for float64 and for float32
_RANK = 400
_SAME_SHAPE = 0.1  # of the size: a match ends about so near to its target at worst
_NOTABLE_DRIFT, _MOST_DRIFT = 0.04, 0.5  # of a squared length


def parallel_transport(change: Any, along: Any, *, device: str | torch.device = "auto") -> Geodesic:
    """Carry one subject's change to another subject, or to a template, keeping its length and its angles.

    The two arguments must share one image or shape, in either role. The change leads away from that one, and the
    geodesic that is returned does the same to the other end of `along`. For a result that is from time 0 to time 1.

    Args:
        change: Anything that `Geodesic.of` takes, such as the registration of a baseline and a follow-up.
        along: The registration or the match that links the subject to the other.
    """
    first, second = (Geodesic.of(source, device=device) for source in (change, along))
    with torch.no_grad():
        if isinstance(first, ShapeGeodesic) and isinstance(second, ShapeGeodesic):
            return _of_shapes(first, second)
        if isinstance(first, ImageGeodesic) and isinstance(second, RegistrationGeodesic):
            return _of_images(first, second)
    raise InputError("a change of an image is carried along a registration, and that of a shape along a match")


def _checked(found: Transported) -> Transported:
    if (drift := energy_drift(found.squared_speeds.cpu()[:, [0, -1]])) > _MOST_DRIFT:
        raise RegistrationError(
            "the change does not keep its length on the way, which is too rough; use a wider kernel"
        )
    if drift > _NOTABLE_DRIFT:
        warnings.warn(
            f"the change's squared length drifts by {drift:.0%} on the way", RegistrationWarning, stacklevel=4
        )
    return found


def _of_shapes(change: ShapeGeodesic, along: ShapeGeodesic) -> ShapeGeodesic:
    from scipy.spatial import KDTree

    if change.points.shape[2] != along.points.shape[2]:
        raise InputError(f"the change is {change.points.shape[2]}D, but the match {along.points.shape[2]}D")
    change = replace(
        change,
        template=change.template.in_frame(along.template.frame),
        momentum=replace(change.template, points=change.momentum).in_frame(along.template.frame).points,
    )
    ends = [[each.template.points, each.at(each.time + 1)] for each in (change, along)]

    def gap(sides: tuple[int, ...]) -> float:
        a, b = ends[0][sides[0]], ends[1][sides[1]]
        return max(float(KDTree(x).query(y)[0].mean()) for x, y in ((a, b), (b, a))) / size_of(a)

    backwards, from_end = min(itertools.product((0, 1), repeat=2), key=gap)
    if gap((backwards, from_end)) > _SAME_SHAPE:
        raise InputError("the change and the match have no shape in common")
    (own, _), (path, active) = _particles_at(change, backwards), _particles_at(along, from_end)
    kernel = along.equation.kernel

    def momentum(q: Tensor, velocity: Tensor) -> Tensor:
        modes, values = leading_modes(kernel, q[0], _RANK)
        return modes @ (modes.T @ velocity / (values + _FLOOR_OF_SHAPES * values.max())[:, None])

    particles = Particles(
        partial(replace(along.equation, time_steps=1).change, increment=None),
        momentum,
        _NUDGE_OF_SHAPES * kernel.width,
    )
    omega = momentum(path[0], change.equation.kernel.sums(path[0], *(x.to(path[0]) for x in own)))
    found = _checked(conserving(partial(transported, particles, *path, omega), along.time_steps, 8 * along.time_steps))
    covector = torch.zeros_like(along._covector)
    covector[:, active] = found.momenta
    arrived = replace(along, template=along.template.moved_to(ends[1][1 - from_end]))
    return arrived._with_covector(covector, change.time)


def _particles_at(geodesic: ShapeGeodesic, is_end: int) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Their positions at one end, with the momenta that lead to the other; and which points they are."""
    trace, active = geodesic.shot(geodesic.time + 1)
    q, p = geodesic.points[:, active], geodesic._covector[:, active]
    if is_end:
        q, p = (
            trace.positions[:, -1],
            -replace(geodesic.equation, time_steps=trace.centres.shape[1]).shoot(q, p, None)[1][:, -1],
        )
    return (q, p), active


def _of_images(change: ImageGeodesic, along: RegistrationGeodesic) -> ImageGeodesic:
    sides = itertools.product(enumerate(_images(change)), enumerate(_images(along)))
    shared = next(((i, j) for (i, a), (j, b) in sides if _are_same(a, b)), None)
    if shared is None:
        raise InputError("the change and the registration have no image in common")
    (backwards, from_moving), is_result = shared, isinstance(change, RegistrationGeodesic)
    along = along if along.is_shot else shot_afresh(along)
    if isinstance(change, RegistrationGeodesic):  # what an affine start stretches is a part of the change
        stretches = np.linalg.svd(change.result.affine.matrix[:-1, :-1])[1]
        if not np.allclose(stretches, 1, atol=1e-3):
            change = shot_afresh(change, init="rigid")
        elif not change.is_shot:
            change = shot_afresh(change)
    mesh = along.mesh

    def momentum(q: Tensor, velocity: Tensor) -> Tensor:
        def kernel(p: Tensor) -> Tensor:
            return mesh.change(q, p.flatten(1, 3))[0].view_as(p)

        return along.kernel.solve(velocity.unflatten(1, mesh.nodes), _FLOOR_OF_IMAGES, kernel).flatten(1, 3)

    (q, p), own = _leaving(along, from_moving), _leaving(change, backwards)
    to_change = torch.from_numpy(np.linalg.inv(_to_world(change, backwards)) @ _to_world(along, from_moving)).to(q)
    velocity = change.mesh.rates(change.mesh.change(*own)[2], affine_image(q, to_change), p)[0]
    omega = momentum(q, _vectors(velocity, torch.linalg.inv(to_change)))
    particles = Particles(mesh.change, momentum, _NUDGE_OF_IMAGES * min(along.metric["kernel_widths"]))
    steps = along.whole.velocities.shape[1]
    found = _checked(conserving(partial(transported, particles, q, p, omega), 3 * steps, constants.MOST_STEPS))
    time = 0.0 if is_result else change.time
    if from_moving:
        return along._with_covector(found.momenta, time)
    # The nodes follow the affine start into the moving image's world, where they lie at other distances.
    nodes, moving = along.momentum.grid, along.result.moving
    grid = Grid(nodes.shape, along.result.affine.matrix @ nodes.affine, moving.grid.plane)
    stretch = q.new_tensor([*[1.0] * (3 - grid.ndim), *grid.spacing / nodes.spacing, 0])
    arrived = lattice_metric(along.metric, grid).solve(
        mesh.change(found.positions, found.momenta)[2] * stretch, _FLOOR_OF_IMAGES / 4
    )
    return replace(along._with_covector(found.momenta, time), template=moving, momentum=as_density(arrived, grid))


def shot_afresh(geodesic: RegistrationGeodesic, **changes: Any) -> RegistrationGeodesic:
    """The same pair registered by shooting, from the same start and without strings."""
    result = geodesic.result
    changes = {"init": result.affine, "method": "beg", "keep_strings": False, "error_map": False, **changes}
    registration = Registration(result.settings, device=geodesic.device, shooting=True, **changes)
    return RegistrationGeodesic.from_result(registration(result.fixed, result.moving), geodesic.device)


def _images(geodesic: ImageGeodesic) -> list[Image]:
    return [geodesic.template, *([geodesic.result.moving] if isinstance(geodesic, RegistrationGeodesic) else [])]


def _are_same(a: Image, b: Image) -> bool:
    return a.grid.matches(b.grid) and a.array.shape == b.array.shape and np.allclose(a.array, b.array, equal_nan=True)


def _leaving(geodesic: ImageGeodesic, from_moving: int) -> tuple[Tensor, Tensor]:
    """The particles on the template or on the moving image, with the momenta that lead away from it."""
    if from_moving and isinstance(geodesic, RegistrationGeodesic):
        return geodesic.whole.positions, -geodesic.whole.momenta
    return geodesic.mesh.at_rest(geodesic._covector), geodesic._covector


def _to_world(geodesic: ImageGeodesic, of_moving: int) -> np.ndarray:
    """From the positions of particles."""
    matrix = geodesic.nodes.affine / [*geodesic.nodes.spacing, 1]
    if of_moving and isinstance(geodesic, RegistrationGeodesic):
        return lift_matrix(geodesic.result.affine.matrix) @ matrix
    return matrix


def _vectors(vectors: Tensor, matrix: Tensor) -> Tensor:
    return affine_image(vectors, matrix * matrix.new_tensor([1, 1, 1, 0]))
