"""What matching two shapes gives, and its folder."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from torch import Tensor

from lddmm_torch.geometry.grid import frozen
from lddmm_torch.io.output import result_directory, write_npy, write_record
from lddmm_torch.io.transforms.results import FIGURE, MATCH, MATCH_VERSION, write_match_flow
from lddmm_torch.shapes.aiming import aimed, geodesics
from lddmm_torch.shapes.comparison import Comparison, Kind
from lddmm_torch.shapes.controls import on_all
from lddmm_torch.shapes.flow import PointFlow, Trace
from lddmm_torch.shapes.inputs import Shape
from lddmm_torch.shapes.model import ShapeModel, as_tensor
from lddmm_torch.strings.tube import Tube


class ReadOnlyArrays:
    """For frozen dataclasses, whose arrays could otherwise still be written."""

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, field.name), np.ndarray):
                object.__setattr__(self, field.name, frozen(value))


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeMatch(ReadOnlyArrays):
    """The M strings that carry N points from a source to a target, as `match_shapes` returns them.

    Positions and momenta are in the units of the points, and energies in the square of those.

    Attributes:
        strings: The points at t = 0, 1/T … 1, of shape (M, T+1, N, d). At finite temperature and for EM, they follow
            the final momenta under noise paths that the optimisation has not seen.
        momenta: The momenta p in the middle of each step, of shape (M, T, N, d). The velocity is u = Σ k(·, q_i) p_i.
        initial_momenta: The momenta at t = 0, of shape (M, N, d). For Beg's method, EPDiff carries the string's start
            to its end with them. With noise and without shooting they are estimates from the first time steps.
        kinetic: Each string's kinetic energy ½∫|u|² dt, of shape (M,).
        mismatch: Each string's mismatch D/λ², of shape (M,).
        history: The energy after each iteration, averaged over the strings.
        converged: Whether every string reached its minimum. Fresh noise allows no such test, and gives None.
        varifold_width: The width that curves, surfaces or clouds were compared at, or None for landmarks.
        compared_as: For each object, "landmarks", "varifolds" or "measures".
        controls: With a cloud, the indices of the points that carry the momentum. All others have none.
        effective_sample_size: For EM, how many of the M paths counted, on average over the later half of the run.
        tempering: For EM, the power that the weights were raised to, averaged likewise. A value below one means
            that the answer is a tempered one.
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
    compared_as: tuple[Kind, ...] = ()
    controls: np.ndarray | None = None

    @property
    def distance(self) -> float:
        """The length √∫|u|² dt of the strings, on average, in the units of the points."""
        return float(np.sqrt(2 * self.kinetic.clip(min=0)).mean())

    @property
    def matched_objects(self) -> list[np.ndarray]:
        """`matched`, as one array for each object of the source."""
        return self.source.split(self.matched)

    @property
    def energy(self) -> np.ndarray:
        """Each string's energy ½∫|u|² dt + D/λ², of shape (M,)."""
        return self.kinetic + self.mismatch

    @property
    def mean_string(self) -> np.ndarray:
        """The average of the strings at each time, of shape (T+1, N, d)."""
        return self.strings.mean(axis=0)

    @property
    def matched(self) -> np.ndarray:
        """The end of the mean string, of shape (N, d)."""
        return self.strings[:, -1].mean(axis=0)

    @property
    def tube(self) -> np.ndarray:
        """The covariance of each point over the strings at each time, of shape (T+1, N, d, d)."""
        tube = Tube()
        for string in self.strings:
            tube.add(as_tensor(string[None]))
        return tube.covariance.numpy()

    @property
    def residual(self) -> float:
        """The root mean square distance of the matched points from their targets, or else from the nearest vertex."""
        kinds: tuple[Kind, ...] = self.compared_as or ("landmarks" if self.varifold_width is None else "varifolds",)
        objects = zip(self.source.objects, self.target.objects, kinds, self.matched_objects, strict=True)
        misses = [Comparison(source, target, kind).misses(matched) for source, target, kind, matched in objects]
        return float(np.sqrt(np.square(np.concatenate(misses)).mean()))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that `lddmm match` writes. An earlier result in it is replaced only with `overwrite`."""
        with result_directory(folder, overwrite=overwrite) as staging:
            self._write(staging)

    def _aimed(self, flow_of: Callable[[Tensor, Tensor], PointFlow], momenta: np.ndarray) -> Trace:
        """The flow that joins the two ends of the mean string without noise, from an estimate of its momenta."""
        own = slice(None) if self.controls is None else self.controls
        start, end = as_tensor(self.strings[:, 0, own].mean(axis=0)), as_tensor(self.matched[own])
        flow = flow_of(as_tensor(np.concatenate([self.source.points, self.target.points])), start)
        found = aimed(flow, start, end, as_tensor(momenta[:, own]))[None]
        return replace(flow.trace(start[None], found, None), momenta=found)

    @cached_property
    def momentum(self) -> np.ndarray:
        """The momentum (N, d) whose geodesic joins the two ends of the mean string, whatever noise the strings had."""
        estimate = self.initial_momenta.mean(axis=0)
        if self.method == "beg":
            return frozen(estimate)
        trace = self._aimed(lambda both, start: geodesics(self.model.epdiff(both), start), estimate[None])
        return frozen(on_all(trace.momenta[0, 0].numpy(), self.controls, len(estimate)))

    def _write_deformation(self, folder: Path) -> None:
        write_npy(self.momentum, folder / "initial_momentum.npy")
        trace = self._aimed(lambda both, _: self.model.string_flow(both), self.momenta.mean(axis=0))
        write_match_flow(folder, trace.centres[0].numpy(), trace.momenta[0].numpy())

    def _write(self, folder: Path) -> None:
        from lddmm_torch.report.shapes import match_figure

        tube = self.tube
        write_npy(self.strings, folder / "strings.npy")
        write_npy(self.mean_string, folder / "mean_string.npy")
        write_npy(tube, folder / "tube.npy")
        self._write_deformation(folder)
        self.source.moved_to(self.matched).write(folder / "matched")
        match_figure(self.source.outline, self.target.outline, self.strings, tube, self.history).savefig(
            folder / FIGURE
        )
        plain = (
            "method",
            "seed",
            "symmetric",
            "shooting",
            "compared_as",
            "varifold_width",
            "converged",
            "residual",
            "distance",
        )
        record = {
            "source": self.source.name,
            "target": self.target.name,
            "frame": self.source.frame,
            "strings": len(self.strings),
            **model_record(self.model),
            **{name: getattr(self, name) for name in (*plain, "effective_sample_size", "tempering")},
            "metric": {"kernel_widths": [self.model.kernel_width], "weights": [1.0]},
            "tempered": None if self.tempering is None else self.tempering < 1,
            "iterations": len(self.history),
            **{name: getattr(self, name) for name in ("energy", "kinetic", "mismatch", "history")},
        }
        write_record(folder, MATCH, MATCH_VERSION, record)


def model_record(model: ShapeModel) -> dict[str, float]:
    """The model under the names of the command line."""
    return {name.rstrip("_"): value for name, value in asdict(model).items()}
