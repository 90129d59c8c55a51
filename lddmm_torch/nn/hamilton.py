"""What every form of EPDiff has from being Hamiltonian: an energy to keep, and a symmetric Hessian."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import RegistrationError

Change = Callable[[Tensor, Tensor], Sequence[Tensor]]
"""From positions and momenta (B, N, d) to ∂H/∂p and −∂H/∂q, and perhaps more."""


class _Solved(Protocol):
    @property
    def squared_speeds(self) -> Tensor: ...


_Solution = TypeVar("_Solution", bound=_Solved)


def energy_drift(squared_speeds: Tensor) -> float:
    """The largest change of |u|² (B, T) along time, as a share of the first. It is infinite if that has diverged."""
    change = (squared_speeds - squared_speeds[:, :1]).abs() / squared_speeds[:, :1].clamp(min=1e-20)
    return float(change.detach().nan_to_num(math.inf, math.inf).max())


def conserving(shoot: Callable[[int], _Solution], steps: int, most: int) -> _Solution:
    """What `shoot` gives for that many steps, or for up to `most` if it takes more to keep the energy."""
    while (drift := energy_drift((found := shoot(steps)).squared_speeds)) > constants.ENERGY_DRIFT and steps < most:
        del found
        # The error is of second order. A tenth more steps than that suggests nearly always spares another attempt.
        steps = min(math.ceil(steps * min(1.1 * math.sqrt(drift / constants.ENERGY_DRIFT), 4)), most)
    return found


def kept_energy(shoot: Callable[[int], _Solution], steps: float, most: int) -> _Solution:
    """`conserving`, or an error that says why not."""
    found = conserving(shoot, min(max(math.ceil(steps), 2), most), most)
    if (drift := energy_drift(found.squared_speeds)) > constants.ENERGY_DRIFT:
        change = f"it changes by {drift:.1%}" if drift < 10 else "it diverges"
        advice = "take less momentum, a nearer time or a wider kernel"
        raise RegistrationError(f"EPDiff cannot keep its energy: in {most} steps {change}; {advice}")
    return found


def change_adjoint(
    change: Change, q: Tensor, p: Tensor, on_dq: Tensor, on_dp: Tensor, length: float, share: float
) -> tuple[Tensor, Tensor]:
    """The transposed Jacobian of `change`, applied to covectors.

    H has a symmetric Hessian, so this is a derivative of `change` itself along (−on_dp, on_dq). A central difference
    gives it without second derivatives of the kernel. It moves no point by more than that `share` of a `length`.
    """
    largest_p, along_p, along_q = (x.abs().amax((1, 2), keepdim=True) for x in (p, on_dq, on_dp))
    reach = along_q / length + along_p / (largest_p + length)
    nudge = (share / reach).where(reach > 1e-30, 1)
    ahead, behind = change(q - nudge * on_dp, p + nudge * on_dq), change(q + nudge * on_dp, p - nudge * on_dq)
    return (behind[1] - ahead[1]) / (2 * nudge), (ahead[0] - behind[0]) / (2 * nudge)
