"""Sums of Gaussians as the settings describe them, and the family from which the default takes its kernel."""

from __future__ import annotations

import math
from typing import TypedDict

from torch.nn import Module

from lddmm_torch import constants
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.sizes import doublings
from lddmm_torch.nn import SumOfGaussiansKernel
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.stored import inherits


class Terms(TypedDict):
    """The two settings that describe a kernel."""

    kernel_widths: tuple[float, ...]
    kernel_amplitudes: tuple[float, ...]


class Metric(TypedDict):
    """K(r) = Σ weight · exp(−r²/2·width²) in world units: the arguments of `nn.SumOfGaussiansKernel`."""

    kernel_widths: tuple[float, ...]
    weights: tuple[float, ...]


def terms_of(settings: Settings) -> Terms:
    widths = settings.kernel_widths
    amplitudes = settings.kernel_amplitudes or tuple(max(0.5, (min(widths) / width) ** 0.7) for width in widths)
    return Terms(kernel_widths=widths, kernel_amplitudes=amplitudes)


def multiscale_terms(settings: Settings) -> Terms:
    """Wide Gaussians for the motion of whole organs, and the settings' own, of which the narrowest follow detail."""
    (widest, height, power), (fine, amplitude) = constants.MOTION, constants.DETAIL
    wide = [width for width in (widest, widest / 2) if width > 1.5 * max(settings.kernel_widths)]
    terms = {
        width: math.hypot(height * (width / widest) ** power, amplitude * min(fine / width, 1) ** 2)
        for width in (*wide, *settings.kernel_widths)
    }
    terms |= zip(settings.kernel_widths, settings.kernel_amplitudes or (), strict=False)
    return Terms(kernel_widths=tuple(terms), kernel_amplitudes=tuple(terms.values()))


def softened(terms: Terms, softness: float, scale: float = 1.0) -> Terms:
    """All amplitudes take the `scale`. The finest take the `softness`, and wider ones a root of it."""
    powers = (math.sqrt(min(constants.DETAIL[0] / width, 1)) for width in terms["kernel_widths"])
    amplitudes = (scale * a * softness**power for a, power in zip(terms["kernel_amplitudes"], powers, strict=True))
    return Terms(kernel_widths=terms["kernel_widths"], kernel_amplitudes=tuple(amplitudes))


def default_kernel(settings: Settings, unit: float = 1.0, extent: float = 0.0) -> SumOfGaussiansKernel:
    """For voxels `unit` wide. Whenever the `extent` of an image doubles, so do the widths, and a wider one joins."""
    terms = sorted(zip(settings.kernel_widths, terms_of(settings)["kernel_amplitudes"], strict=True), reverse=True)
    for _ in range(doublings(settings, extent)):
        terms = [(2 * width, amplitude) for width, amplitude in terms]
        terms.insert(0, (2 * terms[0][0], terms[0][1]))
    return SumOfGaussiansKernel([w * unit for w, _ in terms], weights=[a**2 for _, a in terms], spacing=unit)


def for_geodesics(kernel: Metric, ndim: int) -> Metric:
    """With weaker wide Gaussians, so that each one's integral grows only in proportion to its width.

    Under the default's own kernel it is so cheap to move whole organs that a geodesic would swell the subject, match
    the detail while that is large, and shrink it again.
    """
    widths = kernel["kernel_widths"]
    weights = (w * (min(widths) / width) ** (ndim - 1) for width, w in zip(widths, kernel["weights"], strict=True))
    return Metric(kernel_widths=widths, weights=tuple(weights))


def metric_of(kernel: Module, lattice: Lattice) -> Metric | None:
    """None for a module that is no plain sum of Gaussians."""
    if not (isinstance(kernel, SumOfGaussiansKernel) and inherits(kernel, SumOfGaussiansKernel, "forward", "spectrum")):
        return None
    widths, weights = kernel.terms_on(lattice)
    return Metric(kernel_widths=widths, weights=weights)
