"""The principal modes of a sample: PCA of its momenta in the kernel's inner product (Vaillant et al., 2004)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lddmm_torch.errors import InputError, RegistrationError
from lddmm_torch.geodesics.base import Geodesic
from lddmm_torch.geodesics.shapes import ShapeGeodesic
from lddmm_torch.io.output import result_directory, write_record
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.io.text.tables import write_table
from lddmm_torch.shapes.model import check_counts
from lddmm_torch.shapes.result import ReadOnlyArrays
from lddmm_torch.statistics.tangent import TangentSample

FORMAT, FORMAT_VERSION = "lddmm-pca", 1
FILES = SCORES, VARIANCES, PAGE = "scores.csv", "variances.csv", "index.html"
_ROUNDING = 1e-9  # of the first variance
_DEVIATIONS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class PrincipalModes(ReadOnlyArrays):
    """The K modes of n subjects, the largest first, as `principal_modes` returns them.

    Attributes:
        names: Of the subjects.
        scores: Of shape (n, K): how far each subject lies along each mode, as a distance in world units.
        variances: Of the scores, of shape (K,).
        geodesics: Of the first modes. Each is at the template at time 0, and its time is in standard deviations.
    """

    names: tuple[str, ...]
    scores: np.ndarray
    variances: np.ndarray
    geodesics: tuple[Geodesic, ...]

    @property
    def explained(self) -> np.ndarray:
        """Each mode's share of the whole variance."""
        return self.variances / self.variances.sum()

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the folder that `lddmm pca` writes. An earlier result in it is replaced only with `overwrite`."""
        from lddmm_torch.report.modes import write_modes_page

        labels = [f"pc{number + 1}" for number in range(len(self.variances))]
        with result_directory(folder, overwrite=overwrite) as staging:
            rows = ([name, *scores] for name, scores in zip(self.names, self.scores.tolist(), strict=True))
            write_table(staging / SCORES, ["name", *labels], rows)
            columns = labels, self.variances, self.explained, self.explained.cumsum()
            write_table(
                staging / VARIANCES, ["mode", "variance", "explained", "cumulative"], zip(*columns, strict=True)
            )
            for label, geodesic in zip(labels, self.geodesics, strict=False):
                (staging / label).mkdir()
                geodesic._write(staging / label)
            ends = [[_shown(geodesic, time) for time in (-_DEVIATIONS, 0, _DEVIATIONS)] for geodesic in self.geodesics]
            write_modes_page(self.names, self.scores, self.explained, ends, _DEVIATIONS, staging / PAGE)
            record = {"subjects": len(self.names), "variances": self.variances, "explained_variance": self.explained}
            write_record(staging, FORMAT, FORMAT_VERSION, record | {"metric": self.geodesics[0].metric})


def _shown(geodesic: Geodesic, time: float) -> Any:
    """An image or an outline, or else why there is none."""
    try:
        found: Any = geodesic.at(time)
    except RegistrationError as error:
        return str(error)
    return geodesic.template.moved_to(found).outline if isinstance(geodesic, ShapeGeodesic) else found


def principal_modes(sample: Any, *, modes: int = 4, device: str | torch.device = "auto") -> PrincipalModes:
    """Find the directions in which a sample varies most about its mean, as measured by its kernel.

    Args:
        sample: The folder of an atlas or of a mean shape, or a `ShapeMean`.
        modes: How many get a geodesic. All get scores.
    """
    check_counts(modes=modes)
    with torch.no_grad():
        tangent = TangentSample.of(sample, device)
        count, products = len(tangent.names), tangent.products()
        centring = np.eye(count) - 1 / count
        values, vectors = (x[..., ::-1] for x in np.linalg.eigh(centring @ products @ centring))
        if count < 2 or not values[0] > _ROUNDING * products.trace():
            raise InputError("the subjects do not differ, so they have no modes")
        kept = min(count - 1, int((values > _ROUNDING * values[0]).sum()))
        values, vectors = values[:kept], vectors[:, :kept]
        vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(0), range(kept)])  # the farthest subject is positive
        directions = (tangent.combined(vector / (count - 1) ** 0.5) for vector in vectors.T[:modes])
        geodesics = tuple(map(tangent.base._with_covector, directions))
    return PrincipalModes(
        names=tangent.names, scores=vectors * values**0.5, variances=values / (count - 1), geodesics=geodesics
    )
