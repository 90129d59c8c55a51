"""What matching two shapes gives, and its folder."""

import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from lddmm_torch.geometry.grid import frozen
from lddmm_torch.io.output import result_directory, write_record
from lddmm_torch.shapes.inputs import Shape, write_shape
from lddmm_torch.shapes.model import ShapeModel, as_tensor
from lddmm_torch.strings.tube import Tube

FORMAT, FORMAT_VERSION = "lddmm-match", 1


class ReadOnlyArrays:
    """For frozen dataclasses, whose arrays could otherwise still be written."""

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, field.name), np.ndarray):
                object.__setattr__(self, field.name, frozen(value))


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeMatch(ReadOnlyArrays):
    """M strings of N points from a source to a target.

    Attributes:
        strings: (M, T+1, N, d), the points at t = 0, 1/T … 1. With fresh noise (finite temperature and EM), the
            final momenta under paths that the optimisation has not seen.
        momenta: (M, T, N, d), in the middle of each step.
        initial_momenta: (M, N, d), at t = 0.
        kinetic: (M,), ½∫|u|² dt.
        mismatch: (M,), D/λ².
        history: the energy after each iteration, averaged over the strings.
        converged: whether every string reached its minimum; None with fresh noise, which has no such test.
        varifold_width: None if the points were matched one to one.
        effective_sample_size: for EM, of M paths, averaged over the second half of the iterations.
        tempering: for EM, the power of the weights, averaged likewise. Below one, the answer is a tempered one.
    """

    source: Shape
    target: Shape
    model: ShapeModel
    method: str
    seed: int
    symmetric: bool
    shooting: bool
    varifold_width: float | None
    strings: np.ndarray
    momenta: np.ndarray
    initial_momenta: np.ndarray
    kinetic: np.ndarray
    mismatch: np.ndarray
    history: np.ndarray
    converged: bool | None
    effective_sample_size: float | None = None
    tempering: float | None = None

    @property
    def energy(self) -> np.ndarray:
        return self.kinetic + self.mismatch

    @property
    def mean_string(self) -> np.ndarray:
        """(T+1, N, d), the strings' average at each time."""
        return self.strings.mean(axis=0)

    @property
    def matched(self) -> np.ndarray:
        """(N, d), the end of the mean string."""
        return self.strings[:, -1].mean(axis=0)

    @property
    def tube(self) -> np.ndarray:
        """(T+1, N, d, d), each point's covariance over the strings at each time."""
        tube = Tube()
        for string in self.strings:
            tube.add(as_tensor(string[None]))
        return tube.covariance.numpy()

    @property
    def residual(self) -> float:
        """RMS distance of the matched points from their targets; without correspondence, from the nearest vertex."""
        if self.varifold_width is None:
            return float(np.sqrt(np.square(self.matched - self.target.points).sum(axis=1).mean()))
        from scipy.spatial import KDTree

        return float(np.sqrt(np.square(KDTree(self.target.points).query(self.matched)[0]).mean()))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder of `lddmm match`."""
        with result_directory(folder, overwrite=overwrite) as staging:
            self._write(staging)

    def _write(self, folder: Path) -> None:
        from lddmm_torch.report.shapes import match_figure

        tube = self.tube
        np.save(folder / "strings.npy", self.strings)
        np.save(folder / "mean_string.npy", self.mean_string)
        np.save(folder / "tube.npy", tube)
        np.save(folder / "initial_momentum.npy", self.initial_momenta.mean(axis=0))
        write_shape(self.matched, self.source.cells, folder / "matched")
        source, target = ((shape.points, shape.cells) for shape in (self.source, self.target))
        match_figure(source, target, self.strings, tube, self.history).savefig(folder / "figure.png")
        plain = ("method", "seed", "symmetric", "shooting", "varifold_width", "converged", "residual")
        record = {
            "source": self.source.name,
            "target": self.target.name,
            "strings": len(self.strings),
            **model_record(self.model),
            **{name: getattr(self, name) for name in (*plain, "effective_sample_size", "tempering")},
            "tempered": None if self.tempering is None else self.tempering < 1,
            "iterations": len(self.history),
            **{name: getattr(self, name) for name in ("energy", "kinetic", "mismatch", "history")},
        }
        write_record(folder, FORMAT, FORMAT_VERSION, record)


def model_record(model: ShapeModel) -> dict[str, float]:
    """The model under the names of the command line."""
    return {"lambda" if name == "lam" else name: value for name, value in asdict(model).items()}
