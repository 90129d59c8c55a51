"""The objects that a user can hand to a registration. They stay out of `Settings`, which is plain data."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.transforms.base import Transform

if TYPE_CHECKING:
    from torch.nn import Module

    from lddmm_torch.nn.noise import NoiseField

_REPLACED = {
    "kernel": ("kernel_widths", "kernel_amplitudes"),
    "similarity": ("tensors", "difference_weight"),
    "noise": ("noise_spacing",),
}


@dataclass(frozen=True)
class Components:
    """None leaves the choice to the settings. `init` is a start that is not affine: a transform or a displacement."""

    kernel: Module | None = None
    similarity: Module | None = None
    noise: NoiseField | None = None
    init: Any = None
    checked: Any = None  # a transform that is to be judged in place of finding one
    checked_name: str = ""
    softness: float | None = None  # of the default's kernel, if the pair is not to choose it

    @property
    def are_built_in(self) -> bool:
        """Whether the user gave no module."""
        return all(getattr(self, name) is None for name in _REPLACED)


def separated(arguments: dict[str, Any]) -> tuple[Components, dict[str, Any]]:
    """The components among a registration's keyword arguments, and the settings."""
    torch, settings = sys.modules.get("torch"), dict(arguments)
    found = {
        name: settings.pop(name) for name in _REPLACED if torch and isinstance(settings.get(name), torch.nn.Module)
    }
    if (widths := settings.pop("kernel", None)) is not None:
        if "kernel_widths" in settings or np.asarray(widths).dtype.kind not in "iuf":
            raise InputError("kernel is a module, or the widths of Gaussians in place of kernel_widths")
        settings["kernel_widths"] = np.atleast_1d(widths).tolist()
    for name in found:
        if clashes := [key for key in _REPLACED[name] if settings.get(key)]:
            raise InputError(f"{clashes[0]} has no effect when {name} is a module: give only one of them")
    if "noise" in found:
        from lddmm_torch.nn.noise import NoiseField

        if not isinstance(found["noise"], NoiseField):
            raise InputError(f"noise is a number or an nn.NoiseField, not a {type(found['noise']).__name__}")
        if settings.get("method") == "beg":
            raise InputError("method beg has no noise; choose zero-temperature or finite-temperature")
    init = settings.get("init")
    if getattr(init, "ndim", 0) > 3 or (isinstance(init, Transform) and not hasattr(init, "matrix")):
        found["init"], settings["init"] = init, "none"
    return Components(**found), settings
