"""From a network's prediction to a diffeomorphism."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from lddmm_torch.aliases import Alias, aliases
from lddmm_torch.errors import InputError
from lddmm_torch.layers.base import RELEASED_NAMES, LatticeLayer, deform
from lddmm_torch.layers.draws import Paths
from lddmm_torch.nn import fields
from lddmm_torch.nn.epdiff import shoot, shoot_soundly
from lddmm_torch.nn.fields import Lengths
from lddmm_torch.nn.kernels import Kernel, convolved, one_for_each
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.noise import NoiseField, bspline_noise
from lddmm_torch.nn.roots import half_widths
from lddmm_torch.nn.stored import exportable, inherits


@exportable
class Flow(NamedTuple):
    """What a layer returns. Vectors are in world units, with components along the array's axes.

    Attributes:
        warped: (B, C, *spatial), moving(x + displacement(x)).
        displacement: (B, d, *spatial), from the warped image's points to the moving image's.
        inverse_displacement: (B, d, *spatial), the way back.
        velocities: (B, T, d, *nodes), on the flow's coarser grid, which has the image's corners.
        energy: (B,), the kinetic energy ½∫|u|² dt, to which `RegistrationLayer` adds D/λ².
    """

    warped: Tensor
    displacement: Tensor
    inverse_displacement: Tensor
    velocities: Tensor
    energy: Tensor


@aliases(**RELEASED_NAMES)
class FlowLayer(LatticeLayer):
    """Deforms images by the flow of a predicted momentum or of predicted velocities. It adds no parameters.

    Args:
        kernel: a module, in place of the next two. A momentum then means what it does to that module and `nn.EPDiff`.
        kernel_widths: of the kernel's Gaussians, each of unit integral. The default is 3 and 10 voxels.
        weights: of the Gaussians. By default they sum to one, so a smooth momentum is about its own velocity.
        spacing: world length of a voxel, for all axes or for each. The default is the kernel's, or else 1.
        map_spacing: the flow is computed on nodes this many voxels apart.
        time_steps: the least number of time steps.
        shooting: let a momentum evolve by EPDiff, which gives a geodesic, instead of holding it constant.
        noise: standard deviation, for each axis, of the noise's displacement. The default is a quarter voxel. It may
            also be an `nn.NoiseField` whose grid has the images' corners.
        controls: control points of the noise along each axis.
        seed: of the noise. By default, the seed of `torch.manual_seed`.
    """

    weights: Tensor
    amplitude = Alias("noise")

    def __init__(
        self,
        *,
        kernel: Module | None = None,
        kernel_widths: Lengths | None = None,
        weights: Lengths | None = None,
        spacing: Lengths | None = None,
        map_spacing: float = 2,
        time_steps: int = 6,
        shooting: bool = False,
        noise: float | NoiseField | None = None,
        controls: int = 9,
        seed: int | None = None,
    ) -> None:
        if kernel is not None and (not isinstance(kernel, Module) or kernel_widths is not None or weights is not None):
            raise InputError("kernel is a module, and takes the place of kernel_widths and weights")
        own = kernel.spacing if isinstance(kernel, Kernel) else None
        super().__init__(
            kernel_widths, own or 1.0 if spacing is None else spacing, map_spacing, time_steps, controls, seed
        )
        if own and set(own) != set(self.spacing):
            raise InputError(f"the kernel has the spacing {own}, but the layer {self.spacing}; give both the same")
        self.shooting, self.kernel = shooting, kernel
        noise = self.unit / 4 if noise is None else noise
        self.noise = noise if isinstance(noise, NoiseField) else fields.not_negative(noise, "noise or amplitude")
        self.register_buffer(
            "weights", torch.tensor(one_for_each(weights, self.kernel_widths, 1 / len(self.kernel_widths)))
        )

    def forward(
        self, moving: Tensor, momentum: Tensor | None = None, *, velocities: Tensor | None = None, noise: Paths = None
    ) -> Flow:
        """Warp images (B or 1, C, *spatial). The result is float64 if an input is, and otherwise float32.

        Args:
            momentum: (B, d, *grid), or (B, T, d, *grid) if it changes in time, on any grid with the image's corners.
            velocities: instead of a momentum, in the same shapes. They are followed without smoothing.
            noise: None for noise in `train()` only, True or False to overrule that, or each item's `BrownianPath`.
        """
        field = momentum if velocities is None else velocities
        if field is None or (momentum is not None and velocities is not None):
            raise InputError("give either a momentum or velocities")
        lattice = self._lattice(moving)
        moving = moving.to(fields.working_dtype(moving, field))
        field = self._on_nodes(field, "momentum" if velocities is None else "velocities", lattice, moving)
        batch, times = field.shape[:2]
        fields.check_batch(moving, "moving", batch)
        weights, steps = self.weights.to(moving), times * -(-self.time_steps // times)
        shaken, given = self._shaken(noise, batch, steps, moving, lattice), self._modules.get("kernel")

        def kernel(momentum: Tensor) -> Tensor:
            if given is not None:
                return _on_lattice(given, momentum.flatten(0, -2 - len(lattice.shape)), lattice).view_as(momentum)
            # Each Gaussian is applied as two halves, so that ⟨m, K m⟩ is never negative.
            halves = [half_widths(lattice, width) for width in self.kernel_widths]
            first, *others = [fields.blur(fields.blur(momentum, h), h) * weights[s] for s, h in enumerate(halves)]
            return sum(others, first)

        if velocities is not None and given is not None:
            raise InputError("velocities are not smoothed, so they need a layer without kernel")
        if velocities is not None:
            velocities, energy = field, self._sobolev_energy(field, lattice, weights)
        elif self.shooting and times == 1:
            velocities, _, _, energy = (shoot if given is None else shoot_soundly)(
                field[:, 0], kernel, lattice.node_spacing, steps, shaken
            )
        elif self.shooting:
            raise InputError(f"shooting starts from one momentum, not from {times} times")
        else:
            velocities = kernel(field)
            energy = fields.item_sums(velocities * field) * lattice.cell_volume / (2 * times)
        lanes = fields.to_lanes(velocities, [h * steps for h in lattice.node_spacing])
        lanes = lanes[:, :, None].expand(-1, -1, steps // lanes.shape[1], -1, -1, -1, -1).flatten(1, 2)
        increments = lanes.contiguous() if shaken is None else lanes + fields.to_lanes(shaken, lattice.node_spacing)
        return Flow(*deform(moving, increments, lattice), velocities, energy)

    def _shaken(self, paths: Paths, batch: int, steps: int, like: Tensor, lattice: Lattice) -> Tensor | None:
        """The noise's displacements on the nodes."""
        if isinstance(self.noise, NoiseField):
            if self.noise.grid.ndim != len(lattice.shape):
                raise InputError(f"the noise is {self.noise.grid.ndim}D, but the image {len(lattice.shape)}D")
            brownian = self._brownian(paths, batch, steps, like, self.noise.controls)
            return None if brownian is None else fields.resize(self.noise(brownian), lattice.nodes)
        brownian = self._brownian(paths, batch, steps, like) if self.noise > 0 else None
        return None if brownian is None else bspline_noise(self.noise * brownian, lattice.nodes)

    def _sobolev_energy(self, velocities: Tensor, lattice: Lattice, weights: Tensor) -> Tensor:
        """A Gaussian cannot be inverted, so this is the norm of (1 − s²Δ/4)², which agrees with K⁻¹ up to Δ²."""
        total = weights.sum()
        variance = torch.stack([weights[s] * width**2 for s, width in enumerate(self.kernel_widths)]).sum() / total
        stiffened = velocities
        for axis, step in enumerate(lattice.node_spacing, 3):
            first, last = velocities.narrow(axis, 0, 1), velocities.narrow(axis, -1, 1)
            curvature = torch.cat([first, velocities, last], axis).diff(n=2, dim=axis) / step**2
            stiffened = stiffened - variance / 4 * curvature
        return fields.item_sums(stiffened.square()) * lattice.cell_volume / (2 * velocities.shape[1] * total)


def _on_lattice(kernel: Module, momentum: Tensor, lattice: Lattice) -> Tensor:
    """A kernel that is known only by its `forward` has to meet the voxels that it was made for."""
    if isinstance(kernel, Kernel) and inherits(kernel, Kernel, "forward"):
        return convolved(kernel, momentum, lattice.node_spacing)
    return fields.resize(kernel(fields.resize(momentum, lattice.shape)), lattice.nodes)
