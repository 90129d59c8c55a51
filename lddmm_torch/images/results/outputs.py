"""The names of what a result folder can hold."""

from collections.abc import Iterable

from lddmm_torch.errors import InputError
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
