"""What a result was made from, in a few bytes. Only content counts, so a study can be copied, moved or touched."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import __version__
from lddmm_torch.errors import InputError
from lddmm_torch.images.results.outputs import OUTPUTS
from lddmm_torch.images.settings import FIRST_PRESETS, PRESETS, Settings
from lddmm_torch.io.images.files import image_path, is_image_file, open_image
from lddmm_torch.io.images.ome_zarr import ZARR
from lddmm_torch.io.refusals import existing_file, has_suffix, naming
from lddmm_torch.io.replacing import files_below

_TWO_FILES = ".hdr", ".img", ".hdr.gz", ".img.gz", ".mhd", ".nhdr"
_LATER_SETTINGS = "transform", "along", "channel_weights", "label_weight", "error_map", "fill", "keep_strings"
_CHANGED_DEFAULTS: list[tuple[dict[str, Any], dict[str, Any]]] = [
    ({"string_iterations": 6}, {"string_iterations": 12}),
    *(({key: getattr(PRESETS[name], key) for key in then}, then) for name, then in FIRST_PRESETS.items()),
]


@dataclass(frozen=True)
class Content:
    """The SHA-256 of a file, or of the voxels and the grid of an image in several; and the number of voxels."""

    digest: str
    voxels: int


def _content(path: Path) -> Content | InputError:
    try:
        path = image_path(path)
        opened = open_image(path) if is_image_file(path) else None
        voxels = prod(opened.header.grid.shape) if opened else 0
        if has_suffix(path, *ZARR):  # which may not fit in memory
            digest = hashlib.sha256()
            for name in files_below(path):
                digest.update(name.encode() + hashlib.sha256((path / name).read_bytes()).digest())
        elif opened and (path.is_dir() or has_suffix(path, *_TWO_FILES)):
            image = opened.read()
            digest = hashlib.sha256(np.ascontiguousarray(image.array).tobytes() + image.grid.affine.tobytes())
        else:
            with naming(path, "readable"), existing_file(path).open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
    except InputError as error:
        return error
    return Content(digest.hexdigest(), voxels)


def read_contents(paths: Iterable[Path]) -> dict[Path, Content | InputError]:
    """Each file is read once, however often it is named."""
    distinct = list(dict.fromkeys(paths))
    with ThreadPoolExecutor(4) as readers:
        return dict(zip(distinct, readers.map(_content, distinct), strict=True))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=asdict, sort_keys=True).encode()).hexdigest()


def marked(outputs: tuple[str, ...]) -> tuple[str, ...]:
    """All outputs are marked as they were before the latest joined them, so that a finished study stays finished."""
    return tuple(name for name in outputs if name not in ("weights", "momentum") or outputs != OUTPUTS)


def fingerprint(inputs: Any, settings: Settings, *more: Any) -> str:
    """Of plain values and dataclasses, and of the package's version, whose solver may differ from another's.

    Whether failures are kept changes no result, so asking for them repeats only the registrations that failed.
    """
    known = asdict(replace(settings, keep_failed=False))
    if not settings.keep_strings:  # as earlier releases marked it
        del known["keep_strings"]
    return _digest(__version__, inputs, known, *more)


def first_fingerprints(inputs: Any, settings: Settings, *more: Any, outputs: tuple[str, ...]) -> tuple[str, ...]:
    """What the first release marked the same job with, without reports and with them; nothing if it had no such job."""
    if any(getattr(settings, name) != getattr(Settings, name) for name in _LATER_SETTINGS):
        return ()
    later = *_LATER_SETTINGS, "keep_failed", "choose_kernel", "adapt_map_spacing"
    known = {name: value for name, value in asdict(settings).items() if name not in later}
    written = [name for name in marked(outputs) if name != "error"]
    readings = [known]
    for now, then in _CHANGED_DEFAULTS:  # the same command may have given either
        readings += [reading | then for reading in readings if now.items() <= reading.items()]
    return tuple(
        _digest("0.1.0", inputs, each, *more, written, reports) for each in readings for reports in (False, True)
    )
