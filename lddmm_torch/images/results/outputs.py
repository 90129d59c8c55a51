"""The names of what a result folder can hold."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.refusals import suggestion

OUTPUTS = (
    "warped",
    "warp",
    "inverse_warp",
    "jacobian",
    "labels",
    "uncertainty",
    "label_entropy",
    "error",
    "weights",
    "momentum",
    "state",
)
_NEEDS = {
    "labels": "moving labels",
    "uncertainty": "strings",
    "label_entropy": "strings and moving labels",
    "error": "the setting error_map",
    "momentum": "shooting",
}
MATRIX = "affine.mat"  # of a linear transform, whichever outputs are chosen


def file_names(outputs: Iterable[str], linear: bool) -> list[str]:
    return ["config.yaml", *(f"{name}.nii.gz" for name in outputs), *[MATRIX] * linear]


def choose_outputs(names: Iterable[str] | None) -> tuple[str, ...]:
    """All, or those named in a list or in one string with commas."""
    if names is None:
        return OUTPUTS
    chosen = [
        name.strip().lower().replace("-", "_") for name in (names.split(",") if isinstance(names, str) else names)
    ]
    for name in filter(None, chosen):
        if name not in OUTPUTS:
            raise InputError(f"unknown output {name!r}; {suggestion(name, OUTPUTS)}")
    return tuple(name for name in OUTPUTS if name in chosen)


def asked_by(names: str | None) -> dict[str, bool]:
    """The settings that the named outputs imply."""
    return {"error_map": True} if names and "error" in choose_outputs(names) else {}


def warn_of_absent(names: Iterable[str], folder: Path) -> None:
    """Of outputs that were asked for by name, and that the result does not have."""
    for name in names:
        if name in _NEEDS and not (folder / f"{name}.nii.gz").exists():
            message = f"the output {name} is not written, because it needs {_NEEDS[name]}"
            warnings.warn(message, InputWarning, stacklevel=1)
