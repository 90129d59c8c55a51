"""The b-vectors of a diffusion series, in FSL's and BIDS's convention."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.header import Header
from lddmm_torch.io.images.tensors import direction_axes
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, existing_file, naming
from lddmm_torch.io.text.tables import read_table


@dataclass(frozen=True)
class Gradients:
    """One RAS vector for each frame: (frames, 3). A file holds them in the axes of its image's voxels."""

    vectors: np.ndarray

    @classmethod
    def read(cls, path: PathLike, series: Header) -> Gradients:
        """Three rows, or three columns."""
        with naming(path, "a table of b-vectors"):
            if series.grid.ndim != 3 or not series.is_series:
                raise InputError("b-vectors go with a series of volumes")
            table = read_table(existing_file(path))
            stored = np.nan_to_num(table.numbers(range(len(table.rows[0]))))  # some tools write NaN for b = 0
            stored = stored.T if stored.shape == (3, series.channels) else stored
            if stored.shape != (series.channels, 3):
                shape = "×".join(map(str, stored.shape))
                raise InputError(
                    f"holds {shape} numbers, but the series needs three for each of {series.channels} frames"
                )
        return cls(stored @ direction_axes(series.grid, "fsl").T)

    def turned(self, rotations: ArrayLike) -> Gradients:
        """Into the fixed space, given the rotation (frames, 3, 3) from there to each frame."""
        return Gradients(np.einsum("fi,fij->fj", self.vectors, np.asarray(rotations)))

    def write(self, path: Path, grid: Grid) -> None:
        rows = (self.vectors @ direction_axes(grid, "fsl")).T.round(8) + 0.0
        with atomic_file(path) as temporary:
            temporary.write_text("".join(" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows))


def gradients_beside(image: Path) -> Path:
    return image.with_name(re.sub(r"(?i)(\.ome)?\.\w+(\.gz)?$", "", image.name) + ".bvec")
