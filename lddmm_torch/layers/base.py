"""What the flow layer and the registration layer have in common."""

import math

from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.layers.draws import Draws, Noise
from lddmm_torch.layers.lattice import Lattice
from lddmm_torch.nn import fields
from lddmm_torch.nn.fields import Lengths
from lddmm_torch.nn.stored import Stored


def scale_weights(weights: Lengths | None, scales: int) -> tuple[float, ...]:
    """The weight of each Gaussian. By default they are equal and sum to one."""
    found = (1 / scales,) * scales if weights is None else fields.positive(weights, "weights")
    if len(found) != scales:
        raise InputError(f"{scales} sigmas need as many weights, not {len(found)}")
    return found


def noise_amplitude(amplitude: float) -> float:
    if not 0 <= amplitude < math.inf:
        raise InputError(f"amplitude must be finite and not negative, not {amplitude}")
    return float(amplitude)


class LatticeLayer(Stored):
    """A layer whose flow lives on a `Lattice`. Default lengths are multiples of the finest spacing."""

    def __init__(
        self, sigmas: Lengths | None, spacing: Lengths, shrink: float, steps: int, controls: int, seed: int | None
    ) -> None:
        super().__init__()
        self.spacing = fields.positive(spacing, "spacing")
        self.unit = min(self.spacing)
        self.sigmas = (3 * self.unit, 10 * self.unit) if sigmas is None else fields.positive(sigmas, "sigmas")
        (self.shrink,) = fields.positive(shrink, "shrink")
        self.steps, self.controls = fields.counted(steps, "steps"), fields.counted(controls, "controls")
        self.draws = Draws(seed)

    def extra_repr(self) -> str:
        return f"sigmas={self.sigmas}, spacing={self.spacing}, shrink={self.shrink}, steps={self.steps}"

    def _lattice(self, moving: Tensor) -> Lattice:
        fields.image_ndim(moving, "moving")
        return Lattice(moving.shape[2:], self.spacing, self.shrink * self.unit)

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

    def _brownian(self, noise: Noise, batch: int, steps: int, like: Tensor) -> Tensor | None:
        """ΔW (B, steps, d, *controls), or None if the noise is off."""
        if noise is False or (noise is None and not self.training):
            return None
        ndim = like.ndim - 2
        increments = self.draws(noise, batch, steps, (ndim, *[self.controls] * ndim))
        return increments.to(like.dtype).to(like.device, non_blocking=like.is_cuda)
