"""A sample as momenta on its template, where it is linear: that of an atlas, or of a mean shape."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.geodesics.base import Geodesic
from lddmm_torch.geodesics.images import MOMENTUM, TEMPLATE, ImageGeodesic, RegistrationGeodesic
from lddmm_torch.geodesics.opening import of_shape, read_array
from lddmm_torch.geodesics.transport import shot_afresh
from lddmm_torch.images.kernels import Metric
from lddmm_torch.images.results.momenta import on_particles
from lddmm_torch.images.results.result import RegistrationResult
from lddmm_torch.images.settings import Settings
from lddmm_torch.io.images.files import read_image
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.output import expanded, read_record
from lddmm_torch.io.refusals import naming
from lddmm_torch.io.text.tables import read_table
from lddmm_torch.io.transforms.results import ATLAS, MEAN, MEAN_VERSION, STUDY_VERSION, SUMMARY
from lddmm_torch.ops.devices import choose_device
from lddmm_torch.shapes.inputs import Shape
from lddmm_torch.statistics.frechet import ShapeMean

_NO_MOMENTA = "was made before means kept their momenta; find the mean again"


@dataclass(frozen=True)
class TangentSample:
    """The subjects' momenta (n, N, lanes), each as the `covector` of a geodesic like `base`."""

    base: Geodesic
    names: tuple[str, ...]
    momenta: Tensor

    @classmethod
    def of(cls, source: Any, device: str | torch.device) -> TangentSample:
        if isinstance(source, ShapeMean):
            if source.momenta is None:
                raise InputError(f"the mean {_NO_MOMENTA}")
            template, model = Shape(source.mean, source.cells, "mean", source.frame), source.model
            base = of_shape(template, source.momenta[0], model.kernel_width, model.time_steps, device)
            return cls(base, source.names, torch.tensor(source.momenta, device=base.device))
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a sample is the folder of an atlas or a mean shape, not a {type(source).__name__}")
        record, folder = read_record(source, ATLAS, STUDY_VERSION, {MEAN: MEAN_VERSION}), expanded(source)
        if record["format"] == ATLAS:
            return _of_atlas(folder, record, choose_device(device))
        if "names" not in record:
            raise InputError(f"{source}: {_NO_MOMENTA}")
        with naming(folder, "a mean shape"):
            template = Shape.read(folder / "mean", read_array(folder / "mean.npy"), record["frame"])
            momenta = read_array(folder / "momenta.npy").reshape(len(record["names"]), *template.points.shape)
            base = of_shape(template, momenta[0], float(record["kernel_width"]), int(record["time_steps"]), device)
        return cls(base, tuple(record["names"]), torch.tensor(momenta, device=base.device))

    def combined(self, weights: np.ndarray) -> Tensor:
        """Σ weight · momentum, (1, N, lanes)."""
        total = torch.zeros_like(self.momenta[:1])
        for weight, momentum in zip(weights.tolist(), self.momenta, strict=True):
            total.add_(momentum, alpha=weight)
        return total

    def products(self) -> np.ndarray:
        """(n, n): ⟨m_i, K m_j⟩."""
        count, rows = len(self.momenta), []
        for some in self.momenta.split(16):  # in float64, which TF32 cannot round, and so a few at a time
            velocities = torch.cat([self.base._velocity(p).flatten(1) for p in some.split(1)]).double()
            rows.append(torch.cat([velocities @ p.flatten(1).double().T for p in self.momenta.split(16)], 1))
        matrix = torch.cat(rows).view(count, count).cpu().numpy()
        return (matrix + matrix.T) / 2


def _of_atlas(folder: Path, record: dict[str, Any], device: torch.device) -> TangentSample:
    rows = [row for row in read_table(folder / SUMMARY, columns=("name", "status")).records() if row["status"] == "ok"]
    if not rows:
        raise InputError(f"{folder}: none of its subjects was registered")
    subjects = [folder / row["folder"] for row in rows]
    if record.get("metric") and all((subject / MOMENTUM).is_file() for subject in subjects):
        images = (read_image(subject / MOMENTUM) for subject in subjects)
        first, metric = next(images), msgspec.convert(record["metric"], Metric)
        steps = Settings(shooting=True).chosen_time_steps
        base = ImageGeodesic(
            template=read_image(folder / TEMPLATE), momentum=first, metric=metric, time_steps=steps, device=device
        )
    else:  # an atlas with noise, or of an earlier release
        results = (RegistrationGeodesic.from_result(RegistrationResult.load(subject), device) for subject in subjects)
        start = shot_afresh(next(results))
        base, kernel = start._with_covector(start._covector), dict[str, Any](start.result.kernel or {})
        images = (shot_afresh(result, **kernel, choose_kernel=False).momentum for result in results)
    require_memory(len(rows) * base._covector.nbytes, f"{folder}: keeping the momenta of {len(rows)} subjects")
    momenta = base._covector.repeat(len(rows), 1, 1)
    for row, image in zip(momenta[1:], images, strict=True):
        if image.array.shape != base.momentum.array.shape or not image.grid.matches(base.momentum.grid):
            raise InputError(f"{image.name}: lies on other nodes than the first subject's momentum")
        row.copy_(on_particles(image).flatten(0, 3))
    return TangentSample(base, tuple(row["name"] for row in rows), momenta)
