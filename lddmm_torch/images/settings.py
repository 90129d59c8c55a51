"""What can be chosen about a registration, and the presets. Free of torch, so that mistakes are refused at once."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from msgspec import Meta

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.io.refusals import PathLike, suggestion
from lddmm_torch.io.text.config import folded, from_mapping
from lddmm_torch.strings.methods import FRESH_NOISE, Method, Optimiser, default_method

_Positive = Annotated[float, Meta(gt=0, lt=1e30)]
_NotNegative = Annotated[float, Meta(ge=0, lt=1e30)]
_STARTS = ("none", "centre", "rigid", "affine")
_FIXING_THE_KERNEL = "kernel_widths", "kernel_amplitudes", "stiffness", "iterations", "adapt_levels"
BEFORE_CHOICES: dict[str, Any] = {"choose_kernel": False, "adapt_map_spacing": False}
"""What stored settings mean if they do not say."""
_SENSIBLE = {
    "iterations": (0, 1e6),
    "string_iterations": (1, 1e6),
    "kernel_widths": (0.01, 1e5),
    **dict.fromkeys(("kernel_amplitudes", "stiffness", "point_error"), (1e-9, 1e9)),
    **dict.fromkeys(("difference_weight", "distortion_penalty", "noise", "label_weight", "channel_weights"), (0, 1e9)),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of a registration; docs/registration.md explains each. None means: derive it from the rest.

    Lengths "in voxels" are in about the fixed image's spacing. `noise`, `noise_spacing` and `point_error` are in
    world units.
    """

    config_version: ClassVar[int] = 2

    transform: Literal["translation", "rigid", "similarity", "affine", "deformable"] = "deformable"
    along: Literal["i", "j", "k", "fixed-i", "fixed-j", "fixed-k", "moving-i", "moving-j", "moving-k"] | None = None
    init: Literal["none", "centre", "rigid", "affine"] | tuple[tuple[float, ...], ...] = "affine"
    similarity: Literal["lncc", "ssd", "mi", "mind"] | None = None
    tensors: bool = False
    symmetric: bool = False
    shooting: bool = False
    point_error: _Positive | None = None
    channel_weights: Annotated[tuple[_NotNegative, ...], Meta(min_length=1)] | None = None
    label_weight: _NotNegative = 0.0
    keep_failed: bool = False
    error_map: bool = False
    fill: float | Literal["nan"] = 0.0

    method: Method | None = None
    strings: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    noise: _NotNegative | None = None
    noise_spacing: _Positive | None = None
    seed: Annotated[int, Meta(ge=0)] = 0
    string_iterations: Annotated[int, Meta(ge=1)] | None = 6
    keep_strings: bool = False

    iterations: Annotated[tuple[Annotated[int, Meta(ge=0)], ...], Meta(min_length=1, max_length=10)] = (20, 24, 12)
    adapt_levels: bool = True
    choose_kernel: bool | None = None
    optimiser: Optimiser = "adam"
    reparametrise: bool = False
    time_steps: Annotated[int, Meta(ge=1, le=1000)] | None = None
    map_spacing: Annotated[float, Meta(ge=1, le=64)] = 2.0
    adapt_map_spacing: bool | None = None
    kernel_widths: Annotated[tuple[_Positive, ...], Meta(min_length=1)] = (8.0, 4.0, 2.0)
    kernel_amplitudes: tuple[_Positive, ...] | None = None
    stiffness: _Positive = 1.0
    difference_weight: _NotNegative = 8.0
    distortion_penalty: _NotNegative = 1.0

    def __post_init__(self) -> None:
        if self.tensors and self.fill != 0:
            raise InputError("fill does not apply to tensors, which are 0 outside the moving image")
        if abs(float(self.fill)) > 1e38:
            raise InputError(f"fill: {self.fill} is more than an image can hold")
        if not any(self.iterations):
            raise InputError("iterations: at least one level needs an iteration")
        if self.kernel_amplitudes is not None and len(self.kernel_amplitudes) != len(self.kernel_widths):
            raise InputError("kernel_amplitudes needs one value for each of kernel_widths")
        if self.method == "beg" and (self.noise or (self.strings or 1) > 1):
            raise InputError("method beg has no noise and one string; choose zero-temperature or finite-temperature")
        if self.keep_strings and self.chosen_method == "beg":
            raise InputError("keep_strings needs strings; without them the result itself is the only string")
        if self.optimiser == "lbfgs" and self.chosen_method in FRESH_NOISE:
            raise InputError(f"optimiser lbfgs needs fixed noise, which method {self.method} does not have")
        if self.tensors and self.similarity not in (None, "ssd"):
            raise InputError(f"tensors are compared by their squared difference, not by {self.similarity}")
        if not isinstance(self.init, str) and {len(row) for row in self.init} not in ({3}, {4}):
            raise InputError("init is none, centre, rigid, affine, or a 3×3 or 4×4 matrix")
        if self.along and self.shooting:
            raise InputError("along cannot be used with shooting, since a geodesic does not keep to one axis")
        deforming = {"along": self.along, "shooting": self.shooting, "symmetric": self.symmetric}
        deforming["strings, noise or a stochastic method"] = self.chosen_method != "beg"
        if self.is_linear and (needs := next(filter(deforming.get, deforming), None)):
            raise InputError(f"transform {self.transform} has no deformation, so it cannot be used with {needs}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(BEFORE_CHOICES | state)

    @property
    def is_linear(self) -> bool:
        return self.transform != "deformable"

    @property
    def chosen_method(self) -> Method:
        return self.method or default_method(self.noise is not None, self.strings)

    @property
    def chosen_strings(self) -> int:
        return self.strings or (1 if self.chosen_method == "beg" else 8)

    @property
    def chosen_time_steps(self) -> int:
        return self.time_steps or (6 if self.shooting else 2)

    @property
    def chooses_kernel(self) -> bool:
        untouched = all(getattr(self, name) == getattr(Settings, name) for name in _FIXING_THE_KERNEL)
        untouched &= self.chosen_similarity == "lncc"  # the evidence is measured by correlation
        return (untouched if self.choose_kernel is None else self.choose_kernel) and not self.tensors

    @property
    def is_multiscale(self) -> bool:
        """Whether the kernel is the default's, or reaches as far, as it does when a result's is given back."""
        is_wide = max(self.kernel_widths) >= constants.MOTION[0] and self.chosen_similarity == "lncc"
        return self.chooses_kernel or is_wide

    @property
    def adapts_map_spacing(self) -> bool:
        untouched = self.map_spacing == Settings.map_spacing and self.is_multiscale
        return untouched if self.adapt_map_spacing is None else self.adapt_map_spacing

    @property
    def chosen_similarity(self) -> Literal["lncc", "ssd", "mi", "mind"]:
        return self.similarity or ("ssd" if self.tensors else "lncc")


PRESETS = {
    "fast": Settings(iterations=(12, 8, 4), map_spacing=3.0, adapt_map_spacing=True, choose_kernel=True),
    "default": Settings(),
    "accurate": Settings(
        iterations=(20, 36, 21),
        map_spacing=1.25,
        kernel_widths=(8.0, 4.0, 2.0, 1.0),
        difference_weight=12.0,
        stiffness=0.7,
        distortion_penalty=2.0,
        choose_kernel=True,
    ),
}
FIRST_PRESETS: dict[str, dict[str, Any]] = {
    "fast": {"iterations": (12, 10, 3)},
    "accurate": {"iterations": (20, 40, 40), "map_spacing": 1.5, "time_steps": 3, "kernel_widths": (6.0, 3.0, 1.5)}
    | {"stiffness": 0.5, "distortion_penalty": 0.5},
}
"""Where the first release's differed. Its programs give three amplitudes, and its studies are marked with these."""


def choose_settings(preset: str | Settings, config: PathLike | None, changes: Mapping[str, Any]) -> Settings:
    """A preset, changed by a configuration file, changed in turn by single values."""
    if not isinstance(preset, Settings) and preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; {suggestion(str(preset), PRESETS)}")
    settings = preset if isinstance(preset, Settings) else PRESETS[preset]
    start_is_given = "init" in changes or settings.along is not None or settings.init != Settings.init
    if config is not None:
        from lddmm_torch.io.text.yaml import read_yaml

        settings = _changed(settings, written := read_yaml(Path(config)), str(config))
        start_is_given |= "init" in map(folded, written)
    changes = dict(changes)
    if "init" in changes:
        changes["init"] = _start(changes["init"])
    if changes.get("method") == "beg":  # whatever a stochastic configuration file said
        changes = {"strings": None, "noise": None} | changes
    settings = _changed(settings, changes, "settings")
    if settings.along and not start_is_given:  # an affine start would move along the other axes too
        settings = replace(settings, init="none")
    # Checked here and not in the class, so that a result that was stored with such values still opens.
    for name, (least, most) in _SENSIBLE.items():
        values = getattr(settings, name)
        if values is not None and not least <= np.min(values) <= np.max(values) <= most:
            raise InputError(f"{name} must lie between {least:g} and {most:g}, not be {values}")
    return settings


def _changed(settings: Settings, changes: Any, name: str) -> Settings:
    """Whoever gives a kernel, its levels or its nodes gets those, even if they are the usual ones."""
    if isinstance(changes, Mapping) and settings.kernel_widths == PRESETS["accurate"].kernel_widths:
        amplitudes = {folded(key): value for key, value in changes.items()}.get("kernel_amplitudes")
        if settings.kernel_amplitudes is None and isinstance(amplitudes, Sized) and len(amplitudes) == 3:
            settings = replace(settings, kernel_widths=FIRST_PRESETS["accurate"]["kernel_widths"])
    changed, given = from_mapping(changes, Settings, settings, name), set(map(folded, changes))
    if "choose_kernel" not in given and not given.isdisjoint(_FIXING_THE_KERNEL):
        changed = replace(changed, choose_kernel=False)
    if "adapt_map_spacing" not in given and "map_spacing" in given:
        changed = replace(changed, adapt_map_spacing=False)
    return changed


def _start(init: Any) -> Any:
    """A file or a transform becomes its matrix, so that the stored configuration stands alone."""
    if isinstance(init, str) and (word := init.lower().replace("center", "centre")) in _STARTS:
        return word
    if isinstance(init, str | os.PathLike):
        from lddmm_torch.io.transforms.files import read_transform
        from lddmm_torch.io.transforms.results import read_result_affine

        if not os.path.exists(init):  # noqa: PTH110
            raise InputError(f"init: {init} is no file; {suggestion(str(init), _STARTS)}")
        name, init = init, read_result_affine(init) if os.path.isdir(init) else read_transform(init)  # noqa: PTH112
        if not hasattr(init, "matrix"):
            raise InputError(f"{name}: a registration can start from an affine transform only")
    return np.asarray(getattr(init, "matrix", init)).tolist()
