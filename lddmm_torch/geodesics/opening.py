"""The geodesic of a result, or of a folder."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import torch

from lddmm_torch.errors import InputError
from lddmm_torch.geodesics.base import FORMAT, FORMAT_VERSION, Geodesic
from lddmm_torch.geodesics.images import MOMENTUM, TEMPLATE, ImageGeodesic, RegistrationGeodesic
from lddmm_torch.geodesics.shapes import ShapeGeodesic
from lddmm_torch.images.kernels import Metric
from lddmm_torch.images.results.outcome import Outcome
from lddmm_torch.images.results.result import RegistrationResult
from lddmm_torch.io.images.files import read_image
from lddmm_torch.io.output import expanded, read_record
from lddmm_torch.io.refusals import PathLike, naming
from lddmm_torch.io.transforms.results import MATCH, MATCH_VERSION, REGISTRATION, VERSION
from lddmm_torch.ops.devices import choose_device
from lddmm_torch.shapes.inputs import Shape
from lddmm_torch.shapes.model import shape_device
from lddmm_torch.shapes.result import ShapeMatch


def open_geodesic(source: Any, device: str | torch.device) -> Geodesic:
    if isinstance(source, Geodesic):
        return source
    if isinstance(source, Outcome):
        return RegistrationGeodesic.from_result(source, choose_device(device))
    if isinstance(source, ShapeMatch):
        start, model = source.source.moved_to(source.mean_string[0]), source.model
        return of_shape(start, source.momentum, model.kernel_width, model.time_steps, device)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a geodesic comes from a result, a match or a folder, not from a {type(source).__name__}")
    record = read_record(source, FORMAT, FORMAT_VERSION, {REGISTRATION: VERSION, MATCH: MATCH_VERSION})
    if record["format"] == REGISTRATION:
        return open_geodesic(RegistrationResult.load(source), device)
    with naming(folder := expanded(source), "a geodesic"):
        if record["format"] == MATCH:
            start = Shape.read(folder / "matched", read_array(folder / "mean_string.npy")[0], record.get("frame"))
            momentum = read_array(folder / "initial_momentum.npy")
            return of_shape(start, momentum, float(record["kernel_width"]), int(record["time_steps"]), device)
        return _stored(folder, record, device)


def read_array(path: PathLike) -> np.ndarray:
    if not np.isfinite(array := np.load(path).astype(float)).all():
        raise InputError(f"{path}: holds numbers that are not finite")
    return array


def of_shape(
    template: Shape, momentum: np.ndarray, width: float, steps: int, device: str | torch.device, time: float = 0.0
) -> ShapeGeodesic:
    if momentum.shape != template.points.shape:
        raise InputError(f"the momentum has shape {momentum.shape}, but the points {template.points.shape}")
    given: dict[str, Any] = {"kernel_width": width, "time_steps": steps, "device": shape_device(device), "time": time}
    return ShapeGeodesic(template=template, momentum=momentum, **given)


def _stored(folder: Path, record: dict[str, Any], device: str | torch.device) -> Geodesic:
    metric, steps, time = msgspec.convert(record["metric"], Metric), int(record["time_steps"]), float(record["time"])
    if record["of"] == "shape":
        template = Shape.read(folder / "template", read_array(folder / "template.npy"), record["frame"])
        return of_shape(template, read_array(folder / "momentum.npy"), metric["kernel_widths"][0], steps, device, time)
    image, momentum = read_image(folder / TEMPLATE), read_image(folder / MOMENTUM)
    if not len(momentum.channels_first) == momentum.grid.ndim == image.grid.ndim:
        raise InputError(
            f"{momentum.name}: a momentum has one channel for each of the template's {image.grid.ndim} axes"
        )
    return ImageGeodesic(
        template=image, momentum=momentum, metric=metric, time_steps=steps, device=choose_device(device), time=time
    )
