"""A similarity bound to one level of the solver's pyramid: its value and its derivative, at every iteration."""

import inspect
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.errors import InputError
from lddmm_torch.nn import fields
from lddmm_torch.ops.layout import Workspace


class FixedLevel(Protocol):
    """What a similarity may know of a level.

    Attributes:
        values: the fixed image (B or 1, C, Z, Y, X).
        radius: of windows, in voxels along each of the three axes.
        voxels: how many of them matter.
    """

    values: Tensor
    ndim: int
    radius: tuple[int, ...]
    voxels: int

    def confined(self, values: Tensor) -> Tensor:
        """The values, with zeros where voxels do not matter."""


class Term:
    """D between a level's fixed image and batches of warped images, as a sum over the level's voxels.

    Attributes:
        lambda_squared: what suits it at a `stiffness` of 1.
        stride: `calibrate` is given images that are `thinned` by this.
        is_capturable: whether a CUDA graph can replay its calls, which is not known of a user's code.
    """

    stride, is_capturable = 1, False

    def __init__(self, level: FixedLevel, lambda_squared: float = 1.0) -> None:
        self.level, self.fixed, self.lambda_squared = level, level.values, lambda_squared

    def calibrate(self, warped: Tensor, weight: Tensor | None) -> None:
        """Adapt to a warped image that is already roughly aligned."""

    def __call__(self, warped: Tensor, weight: Tensor | None, work: Workspace) -> tuple[Tensor, Tensor]:
        """The values (B,), and their derivative by `warped`."""
        raise NotImplementedError


def check_similarity(cost: Callable[..., Tensor]) -> None:
    try:
        inspect.signature(getattr(cost, "forward", cost)).bind(None, None, None)
    except TypeError:
        raise InputError(
            f"a similarity is called with (fixed, warped, mask) and returns one cost for each batch item, but a "
            f"{type(cost).__name__} takes other arguments; use nn.SquaredDifference or nn.LNCC, or wrap it"
        ) from None
    except ValueError:  # compiled code need not tell its signature
        return


class AutogradTerm(Term):
    """Any function (fixed, warped, mask, *arguments) → (B,), as it stands."""

    def __init__(self, level: FixedLevel, cost: Callable[..., Tensor], arguments: Sequence[Tensor] = ()) -> None:
        super().__init__(level)
        self.cost, self.arguments = cost, [argument.detach() for argument in arguments]

    def cost_of(self, fixed: Tensor, warped: Tensor, weight: Tensor | None, arguments: Sequence[Tensor]) -> Tensor:
        images = fixed.expand_as(warped), warped, weight
        return self.cost(*(x if x is None or self.level.ndim == 3 else x.squeeze(2) for x in images), *arguments)

    def __call__(self, warped: Tensor, weight: Tensor | None, work: Workspace) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            free = warped.detach().requires_grad_()
            value = self.cost_of(self.fixed.detach(), free, weight, self.arguments)
            if not isinstance(value, Tensor) or value.numel() != len(warped) or not value.requires_grad:
                raise InputError("a similarity must return one cost for each batch item, differentiable by `warped`")
            return value.detach().reshape(-1), torch.autograd.grad(value.sum(), free)[0].contiguous()


class CalibratedTerm(AutogradTerm):
    """A function of unknown scale, weighted so that it pulls on the map as hard as local correlation would."""

    factor: float | Tensor = 1.0

    def __init__(self, level: FixedLevel, cost: Callable[..., Tensor]) -> None:
        check_similarity(cost)
        super().__init__(level, cost)
        self.lambda_squared = constants.LAMBDA_SQUARED["lncc"]

    def calibrate(self, warped: Tensor, weight: Tensor | None) -> None:
        # One voxel off, even images that agree are pulled.
        warped = self.level.confined(warped.roll((1, 1), (-2, -1)))
        slope = torch.stack(fields.derivatives(warped, (1, 1, 1))).square().sum(0).sqrt()
        own = super().__call__(warped, weight, Workspace())[1]
        usual = ops.lncc(self.fixed, warped, weight, self.level.radius, constants.VARIANCE_FLOOR)[1]
        own, usual = (fields.item_sums(pull.abs() * slope) for pull in (own, usual))
        self.factor = torch.where(own > 0, usual / own, 1)

    def __call__(self, warped: Tensor, weight: Tensor | None, work: Workspace) -> tuple[Tensor, Tensor]:
        value, derivative = super().__call__(warped, weight, work)
        return value * self.factor, (derivative.movedim(0, -1) * self.factor).movedim(-1, 0)


class DifferenceTerm(Term):
    is_capturable = True

    def __call__(self, warped: Tensor, weight: Tensor | None, work: Workspace) -> tuple[Tensor, Tensor]:
        gap = warped - self.fixed
        residual = gap if weight is None else gap * weight
        return fields.item_sums(gap * residual) / 2, residual
