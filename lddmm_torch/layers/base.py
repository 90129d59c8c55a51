"""What the flow layer and the registration layer have in common."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from lddmm_torch.aliases import Alias
from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.layers.draws import Draws, Paths
from lddmm_torch.nn import fields
from lddmm_torch.nn.advection import displace
from lddmm_torch.nn.fields import Lengths
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.stored import Stored

RELEASED_NAMES = {"sigmas": "kernel_widths", "shrink": "map_spacing", "steps": "time_steps", "amplitude": "noise"}


def deform(moving: Tensor, increments: Tensor, lattice: Lattice) -> tuple[Tensor, Tensor, Tensor]:
    """moving∘φ⁻¹, φ⁻¹ − id and φ − id on the image's grid, for increments in indices of the nodes."""
    back, forth = (displace(increments, lattice.node_spacing, backwards) for backwards in (True, False))
    warped = fields.sample(moving, back, lattice.spacing)
    return warped, fields.resize(back, lattice.shape), fields.resize(forth, lattice.shape)


def _warn_of_spacing(affine: Tensor, spacing: Sequence[float]) -> None:
    """For MONAI's MetaTensor. A layer's lengths are fixed when it is made, so it cannot follow each image's own."""
    stated = affine[..., :-1, : len(spacing)].norm(dim=-2).cpu()
    if (stated != 1).any() and not stated.allclose(stated.new_tensor(spacing), rtol=1e-3):
        message = f"the image states the spacing {stated.tolist()}, but the layer uses {spacing}; give it spacing="
        warnings.warn(message, InputWarning, stacklevel=1)


class LatticeLayer(Stored):
    """A layer whose flow lives on a `Lattice`. Default lengths are multiples of the finest spacing."""

    sigmas, shrink, steps = Alias("kernel_widths"), Alias("map_spacing"), Alias("time_steps")

    def __init__(
        self, widths: Lengths | None, spacing: Lengths, map_spacing: float, steps: int, controls: int, seed: int | None
    ) -> None:
        super().__init__()
        self.spacing = fields.positive(spacing, "spacing")
        self.unit = min(self.spacing)
        usual = 3 * self.unit, 10 * self.unit
        self.kernel_widths = usual if widths is None else fields.positive(widths, "kernel_widths or sigmas")
        (self.map_spacing,) = fields.positive(map_spacing, "map_spacing or shrink")
        self.time_steps, self.controls = fields.counted(steps, "time_steps"), fields.counted(controls, "controls")
        self.draws = Draws(seed)

    def extra_repr(self) -> str:
        names = "kernel_widths", "spacing", "map_spacing", "time_steps"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _lattice(self, moving: Tensor, shrink: int = 1) -> Lattice:
        spacing = fields.per_axis(self.spacing, fields.image_ndim(moving, "moving"))
        if type(moving) is not Tensor and hasattr(moving, "affine"):
            _warn_of_spacing(moving.affine, spacing)
        return Lattice.spaced(moving.shape[2:], spacing, shrink * self.map_spacing * self.unit)

    def _on_nodes(self, field: Tensor, name: str, lattice: Lattice, like: Tensor) -> Tensor:
        """A field of any resolution, with or without a time axis, as (B, T, d, *nodes)."""
        ndim = len(lattice.shape)
        if field.ndim not in (ndim + 2, ndim + 3) or field.shape[-1 - ndim] != ndim or field.numel() == 0:
            raise InputError(
                f"{name} must be (batch, {ndim}, *spatial) or (batch, time, {ndim}, *spatial) "
                f"for a {ndim}D image, not of shape {tuple(field.shape)}"
            )
        if field.device != like.device:
            raise InputError(f"{name} is on {field.device}, but the image on {like.device}")
        field = fields.resize(field.to(like.dtype), lattice.nodes)
        return field[:, None] if field.ndim == ndim + 2 else field

    def _brownian(
        self, noise: Paths, batch: int, steps: int, like: Tensor, controls: Sequence[int] = ()
    ) -> Tensor | None:
        """ΔW (B, steps, d, *controls), or None if the noise is off."""
        if noise is False or (noise is None and not self.training):
            return None
        ndim = like.ndim - 2
        increments = self.draws(noise, batch, steps, (ndim, *(controls or [self.controls] * ndim)))
        return increments.to(like.dtype).to(like.device, non_blocking=like.is_cuda)
