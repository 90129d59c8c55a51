"""Geodesic regression on time, for images and for shapes."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.geodesics.base import Geodesic
from lddmm_torch.geodesics.images import ImageGeodesic
from lddmm_torch.geodesics.shapes import ShapeGeodesic
from lddmm_torch.images.registration import Registration
from lddmm_torch.io.kinds import holds_image
from lddmm_torch.io.output import result_directory
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.io.text.tables import read_table, write_table
from lddmm_torch.io.transforms.results import SUBJECTS, read_result_transform
from lddmm_torch.shapes.result import ReadOnlyArrays
from lddmm_torch.statistics.frechet import mean_shape
from lddmm_torch.statistics.tangent import TangentSample
from lddmm_torch.studies.atlas.build import build_atlas
from lddmm_torch.studies.atlas.means import next_template
from lddmm_torch.studies.atlas.members import resolved
from lddmm_torch.studies.atlas.shares import PullBack
from lddmm_torch.studies.atlas.space import read_member
from lddmm_torch.studies.atlas.sums import Share, add_share
from lddmm_torch.transforms.base import Chain

RESIDUALS = "residuals.csv"


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(ReadOnlyArrays):
    """A geodesic through n observations, as `regress` returns it.

    Attributes:
        geodesic: Its time is in the observations' own unit, and it passes through its template at their mean time.
        names: Of the observations that were used.
        times: Of those, of shape (n,).
        residuals: How far each lies from the geodesic at its time, in the kernel's metric.
        explained: The share of their variance that time explains, R².
    """

    geodesic: Geodesic
    names: tuple[str, ...]
    times: np.ndarray
    residuals: np.ndarray
    explained: float

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the folder that `lddmm regress` writes, and that `lddmm shoot` opens."""
        with result_directory(folder, overwrite=overwrite) as staging:
            write_table(
                staging / RESIDUALS,
                ["name", "time", "residual"],
                zip(self.names, self.times, self.residuals, strict=True),
            )
            span = self.times.min(), self.times.max()
            self.geodesic._write(staging, observations=len(self.names), observed_times=span, explained=self.explained)


def regress(
    observations: Sequence[Any], times: ArrayLike, *, device: str | torch.device = "auto", **options: Any
) -> Regression:
    """Fit a geodesic to images or shapes that were observed at known times.

    It finds their Fréchet mean, and fits their momenta there by a straight line in time (Hong et al., 2012). That is
    exact for observations on one geodesic, and right to first order in their distances from it.

    Args:
        observations: The files of images, or else shapes as `mean_shape` takes them.
        times: One for each, in any unit.
        **options: For shapes, those of `mean_shape`. For images, `rounds` and the arguments of `Registration`, whose
            `init` is "rigid" here: pose is taken out, and growth is not.
    """
    times = _checked(times, len(observations))
    are_images = [isinstance(each, str | os.PathLike) and holds_image(Path(each)) for each in observations]
    if any(are_images) and not all(are_images):
        raise InputError("the observations must all be images, or all be shapes")
    if any(are_images):
        return _of_images([Path(each) for each in observations], times, device, options)
    sample = TangentSample.of(mean_shape(list(observations), device=device, **options), device)
    fit, centring = _fitted(sample, _checked(times, len(sample.names)))
    assert isinstance(fit.geodesic, ShapeGeodesic)
    template = fit.geodesic.template.moved_to(np.asarray(centring.at(1)))
    return replace(fit, geodesic=replace(fit.geodesic, template=template))


def _checked(times: ArrayLike, count: int) -> np.ndarray:
    numbers = np.asarray(times)
    if numbers.dtype.kind not in "iuf" or numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise InputError(f"needs one finite number as the time of each of the {count} observations")
    if not count or numbers.min() == numbers.max():
        raise InputError("a regression needs observations at two different times at least")
    return numbers.astype(float)


def _of_images(files: list[Path], times: np.ndarray, device: str | torch.device, options: dict[str, Any]) -> Regression:
    time_of = dict(zip((str(resolved(file)) for file in files), times, strict=True))
    if len(time_of) < len(files):
        raise InputError("an image is listed more than once")
    rounds = options.pop("rounds", 4)
    with tempfile.TemporaryDirectory() as folder:
        build_atlas(files, folder, Registration(device=device, **{"init": "rigid"} | options), rounds=rounds)
        rows = read_table(Path(folder) / SUBJECTS, columns=("name", "file")).records()
        times = _checked([time_of[row["file"]] for row in rows], len(rows))  # some may have been left out
        fit, centring = _fitted(TangentSample.of(folder, device), times)
        assert isinstance(fit.geodesic, ImageGeodesic)
        # The atlas's template is blurred by its drafts. This one meets each image once, through the last round's map.
        blurred, to_atlas, sums = fit.geodesic.template, centring.transform_at(1), Share()
        for row in rows:
            pulled = PullBack(read_member(Path(row["file"])), blurred.grid, len(blurred.channels_first))
            pulled.add(Chain([to_atlas, read_result_transform(Path(folder) / row["folder"])]), "cubic")
            add_share(sums, pulled.share())
    return replace(fit, geodesic=replace(fit.geodesic, template=next_template(sums, blurred.grid, len(rows))))


def _fitted(sample: TangentSample, times: np.ndarray) -> tuple[Regression, Geodesic]:
    """The fit, with its slope on the sample's template; and the short geodesic from there to its intercept."""
    count, spans = len(times), times - times.mean()
    slope, mean = spans / (spans @ spans), np.full(count, 1 / count)
    centring, products = np.eye(count) - mean, sample.products()
    left = centring - np.outer(spans, slope)
    misses, whole = (np.diag(rows @ products @ rows.T).clip(0) for rows in (left, centring))
    geodesic = sample.base._with_covector(sample.combined(slope), float(times.mean()))
    explained = float(1 - misses.sum() / whole.sum()) if whole.any() else 0.0
    fit = Regression(geodesic=geodesic, names=sample.names, times=times, residuals=misses**0.5, explained=explained)
    return fit, sample.base._with_covector(sample.combined(mean))
