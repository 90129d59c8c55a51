"""The transform that a registration finds, on points and, through the compiled kernels, on whole grids."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, apply_matrix
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import Orientation, lift_matrix, lift_points, lower_matrix
from lddmm_torch.images.results.ramps import AffineRamp, slabs_of_map
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.ops.cpu.pool import in_parallel
from lddmm_torch.ops.layout import LANES, Placement
from lddmm_torch.transforms.base import Transform
from lddmm_torch.transforms.interpolation import Interpolation, can_hold

_SLAB_VOXELS = 200_000, 4_000_000  # on a CPU, whose cache holds them, and on a GPU
_ALL_LANES = np.frombuffer(bytes([1] * LANES), np.uint32)[0]


class FlowTransform(Transform):
    """T = affine ∘ φ⁻¹, with φ⁻¹ linear between the flow's nodes; or the inverse of exactly that map."""

    _kept: Mapping[str, Image] = MappingProxyType({})

    def __init__(
        self, flow: DiscreteFlow, affine: np.ndarray, inverted: bool = False, shift: Tensor | None = None
    ) -> None:
        self.flow, self.affine, self._inverted = flow, affine, inverted
        self._shift = flow.shift() if shift is None else shift
        to_fixed, to_moving = flow.grid.affine, lift_matrix(affine) @ flow.grid.affine  # from indices of nodes
        self._source: np.ndarray = to_moving if inverted else to_fixed
        self._target: np.ndarray = to_fixed if inverted else to_moving

    @property
    def ndim(self) -> int:
        return len(self.affine) - 1

    @property
    def shift(self) -> Tensor:
        """φ⁻¹ less the identity at the flow's nodes, (z, y, x, 4)."""
        return self._shift

    def inverse(self) -> FlowTransform:
        return FlowTransform(self.flow, self.affine, not self._inverted, self._shift)

    @cached_property
    def _fields(self) -> tuple[Tensor, Tensor | None]:
        """What `ops.displace` takes. The flow run forwards is a close guess at the inverse."""
        return (self.flow.shift(backwards=False), self._shift) if self._inverted else (self._shift, None)

    def map_points(self, points: ArrayLike) -> np.ndarray:
        index = apply_matrix(np.linalg.inv(self._source), lift_points(self._as_points(points)))
        start = torch.from_numpy(np.pad(index, [(0, 0), (0, 1)]).astype(np.float32))
        moved = ops.displace(self._fields[0], start, self._fields[1], torch.eye(4, device="cpu"))
        return apply_matrix(self._target, index + (moved - start)[:, :3].numpy())[:, : self.ndim]

    def _sweep(
        self,
        grid: Grid,
        world: np.ndarray,
        visit: Callable[[slice, slice, Tensor], None],
        halo: int = 0,
        shift: Tensor | None = None,
    ) -> None:
        """Call `visit(planes, own, points)` with world·T on slabs of a lifted grid. `own` leaves out the halo."""
        depth, height, width = grid.shape
        field, undo = self._fields if shift is None else (shift, None)
        points = slabs_of_map(field, undo, np.linalg.inv(self._source) @ grid.affine, world @ self._target, grid.shape)
        on_cpu = field.device.type == "cpu"
        thickness = max(_SLAB_VOXELS[not on_cpu] // (height * width), 1, 8 * halo)

        def task(begin: int, end: int) -> None:
            for first in range(begin, end, thickness):
                planes = slice(first, min(first + thickness, end))
                low, high = max(first - halo, 0), min(planes.stop + halo, depth)
                visit(planes, slice(first - low, planes.stop - low), points(slice(low, high)))

        in_parallel(task, height * width * on_cpu, depth, overlapping=True)  # a GPU needs no more threads

    def survey(self, name: Literal["warp", "jacobian"], grid: Grid, shift: Tensor | None = None) -> Image:
        """`displacement` or `jacobian`, on the device of a copy of `shift`. The first grid's are kept.

        One pass gives both, unless the grid is so large that the other had better wait until it is asked for.
        """
        if name in self._kept and self._kept[name].grid is grid:
            return self._kept[name]
        self._check_dimension(grid.ndim, "the grid")
        order = Orientation.reversed(grid)
        lifted = order.grid
        names = [name] if math.prod(grid.shape) > constants.HUGE else ["warp", "jacobian"]
        arrays = {each: np.empty((self.ndim if each == "warp" else 1, *lifted.shape), np.float32) for each in names}
        # Positions are taken from the centre, so that a far origin costs no digits. Lanes are (z, y, x) of the world.
        centred, lanes = np.eye(4)[[2, 1, 0, 3]], slice(3 - self.ndim, 3)
        centred[:3, 3] = -lifted.centre[::-1]
        before = AffineRamp(centred @ lifted.affine, lifted.shape, (self._shift if shift is None else shift).device)
        voxel = np.float32(np.linalg.det((centred @ lifted.affine)[lanes, lanes]))

        def visit(planes: slice, own: slice, points: Tensor) -> None:
            if "jacobian" in arrays:
                arrays["jacobian"][0, planes] = ops.determinant(points[None])[0, own].cpu().numpy() / voxel
            if "warp" in arrays:
                arrays["warp"][:, planes] = np.moveaxis(before.taken_from(points[own], planes), -1, 0)[lanes][::-1]

        self._sweep(lifted, centred, visit, int("jacobian" in arrays), shift)
        if "warp" in arrays and (axis := self._only_axis()) is not None:  # rounding must not look like other motion
            arrays["warp"] = np.multiply.outer(axis, np.tensordot(axis, arrays["warp"], 1))
        found = {}
        for each, values in arrays.items():
            values = np.moveaxis(order.restore(values), 0, -1)
            found[each] = Image(values if each == "warp" else values[..., 0], grid, each)
        self._kept = {**found, **self._kept}
        return found[name]

    def _only_axis(self) -> np.ndarray | None:
        """The world direction of the flow's axis, if nothing moves along any other."""
        if not np.array_equal(self.affine, np.eye(self.ndim + 1)):
            return None
        lanes = [lane for lane in range(3) if self._shift[..., lane].any()]
        if len(lanes) > 1:
            return None
        direction = self.flow.grid.affine[: self.ndim, lanes].sum(1)
        return (direction / (np.linalg.norm(direction) or 1)).astype(np.float32)

    def displacement(self, grid: Grid) -> Image:
        return self.survey("warp", grid)

    def jacobian(self, grid: Grid) -> Image:
        """det DT by central differences: above 1 where the other space is the larger."""
        return self.survey("jacobian", grid)

    def folded_voxels(self, grid: Grid) -> int:
        return int(np.count_nonzero(self.jacobian(grid).array <= 0))

    def resample(self, image: Image, grid: Grid, interpolation: Interpolation = "linear", *, fill: float = 0) -> Image:
        is_fused = interpolation == "label" or (interpolation == "linear" and image.array.dtype != "f8")
        if not is_fused or not can_hold(image.array.dtype if interpolation == "label" else np.dtype("f4"), fill):
            return super().resample(image, grid, interpolation, fill=fill)
        self._check_dimension(image.grid.ndim, image.name)
        self._check_dimension(grid.ndim, "the grid")
        order, own_order = Orientation.reversed(grid), Orientation.reversed(image.grid)
        source = own_order.apply(image.channels_first)
        source = np.array(source, None if interpolation == "label" else np.float32, order="C")
        if interpolation == "linear" and not np.isfinite(source).all():
            np.nan_to_num(source, copy=False, posinf=0, neginf=0)
        result = np.empty((len(source), *order.grid.shape), source.dtype)
        limits = np.tile(np.array([*source.shape[1:], 1], np.float32), order.grid.shape[2]).reshape(-1, LANES)

        def visit(planes: slice, _: slice, moved: Tensor) -> None:
            points = moved.numpy()
            nearest = points + np.float32(0.5)
            inside = ((nearest >= 0) & (nearest < limits)).view(np.uint32)[..., 0] == _ALL_LANES
            if interpolation == "label":
                z, y, x, _ = np.moveaxis(nearest.astype(np.int32), -1, 0)
                flat = (z.astype(np.intp) * source.shape[2] + y) * source.shape[3] + x
                values = source.reshape(len(source), -1).take(flat, 1, mode="clip")
            else:
                every = Placement(points.shape[:3], points.shape[:3])
                tensors = torch.from_numpy(source)[None], moved[None]
                values = ops.warp(*tensors, every, torch.eye(4, device="cpu"))[0][0].numpy()
            result[:, planes] = np.where(inside, values, source.dtype.type(fill))

        self._sweep(order.grid, np.linalg.inv(own_order.grid.affine), visit)
        array = np.moveaxis(order.restore(result), 0, -1)
        return Image(array if image.array.ndim > self.ndim else array[..., 0], grid, image.name)


def without_folds(flow: DiscreteFlow, affine: np.ndarray, grid: Grid) -> tuple[FlowTransform, bool]:
    """The nearest transform that folds nowhere on a grid, and whether the flow had to be changed for it."""
    tried: list[FlowTransform] = []

    def folds(flow: DiscreteFlow, shift: Tensor) -> bool:
        tried[:] = [FlowTransform(flow.cpu(), affine, shift=shift.cpu())]
        return not tried[0].survey("jacobian", grid, shift).array.min() > 0

    is_repaired = flow.unfolded(folds)[0] is not flow
    return tried[0], is_repaired


class SampledTransform(FlowTransform):
    """A transform from elsewhere. Its shift is exact, and its flow only approximates that."""

    def folded_voxels(self, grid: Grid) -> int:
        """Or cells between them, if more: central differences do not see two rows that have changed places."""
        edges = []
        for axis in range(3):
            steps = self.shift.diff(dim=axis) if self.shift.shape[axis] > 1 else torch.zeros_like(self.shift)
            for other in (other for other in range(3) if other != axis and steps.shape[other] > 1):
                steps = steps.unfold(other, 2, 1).mean(-1)
            edges.append(steps[..., :3] + torch.eye(3, device=steps.device)[axis])
        volumes = (edges[0] * torch.linalg.cross(edges[1], edges[2])).sum(-1) * np.linalg.det(self.affine)
        return max(int((volumes <= 0).sum()), super().folded_voxels(grid))


def on_voxels(transform: Transform, grid: Grid, world: np.ndarray) -> SampledTransform:
    """Any transform, with a node at each voxel of a grid."""
    order = Orientation.standard(grid)
    nodes, vectors = order.grid, order.apply(transform.displacement(grid).channels_first)
    to_index = np.linalg.inv(world @ nodes.affine)
    shift = AffineRamp(to_index @ nodes.affine - np.eye(4), nodes.shape, torch.device("cpu")).slab(slice(None)).numpy()
    shift[..., :3] += np.moveaxis(vectors, 0, -1) @ to_index[:3, : grid.ndim].T.astype(np.float32)
    shift[..., : 3 - grid.ndim] = 0
    if not np.isfinite(shift).all():
        raise InputError("the transform has displacements that are NaN or infinite")
    field = torch.from_numpy(shift)
    return SampledTransform(DiscreteFlow(-field[None, None], nodes), lower_matrix(world, grid.ndim), shift=field)
