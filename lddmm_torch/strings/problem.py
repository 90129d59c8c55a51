"""What the string methods need to know about a kind of shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


@dataclass(frozen=True)
class Evaluation:
    """The energy of M strings, each under its own noise path.

    Attributes:
        kinetic: (M,), ½∫|u|² dt.
        mismatch: (M,), D/λ².
        gradient: of their sum in the metric of `Problem.inner`, that is u − K m*, in the shape of the state.
        differential: the plain partial derivatives, from a problem whose metric is costly and that has them anyway.
            Steppers then take inner products with the gradient as dot products with these.
    """

    kinetic: Tensor
    mismatch: Tensor
    gradient: Tensor
    differential: Tensor | None = None

    @property
    def energy(self) -> Tensor:
        return self.kinetic + self.mismatch

    @property
    def covector(self) -> Tensor:
        """The gradient in the form that `stepper.pairing` takes second."""
        return self.gradient if self.differential is None else self.differential


class Problem(Protocol):
    """A matching problem. A state of shape (M, ...) holds the unknowns of M independent strings."""

    def draw_noise(self, strings: Sequence[int], draw: int) -> Tensor:
        """Brownian increments (M, T, ...) of the numbered strings. The same numbers give the same paths."""

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        """Energy and gradient with the noise held fixed. Later calls leave what is returned alone."""

    def inner(self, state: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """(M,) inner products of two changes to `state`, in the metric of the kernel."""

    def reparametrise(self, state: Tensor) -> Tensor:
        """The same path, run at constant speed."""
