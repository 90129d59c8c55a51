"""The folder of a registration, format version 2. docs/results.md describes it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import torch

from lddmm_torch import __version__
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.kernels import Metric, Terms
from lddmm_torch.images.results.outcome import History, KeptString, Outcome
from lddmm_torch.images.results.outputs import MATRIX, OUTPUTS, choose_outputs, warn_of_absent
from lddmm_torch.images.results.transform import FlowTransform, SampledTransform
from lddmm_torch.images.results.verdict import ExpectedError, Verdict
from lddmm_torch.images.settings import BEFORE_CHOICES, Settings
from lddmm_torch.images.uncertainty.labels import Label, VolumeInterval
from lddmm_torch.images.uncertainty.spread import Spread
from lddmm_torch.io.images.files import read_image, write_image
from lddmm_torch.io.images.picture_grids import ReducedGrid
from lddmm_torch.io.output import read_record, write_record
from lddmm_torch.io.refusals import PathLike, naming
from lddmm_torch.io.text.config import read_config, write_config
from lddmm_torch.io.transforms.fields import write_displacement
from lddmm_torch.io.transforms.files import write_affine_on, write_transform
from lddmm_torch.io.transforms.results import REGISTRATION, VERSION, full_grids_record, recorded_full_grid
from lddmm_torch.matching.convergence import Convergence
from lddmm_torch.matching.flow import DiscreteFlow

_Result = TypeVar("_Result", bound=Outcome)
_INPUTS = "fixed", "moving", "fixed_labels", "moving_labels"
_MAPS = "error", "weights", "momentum"


def write_result(result: Outcome, folder: Path, outputs: Iterable[str] | None = None) -> None:
    """Fill an empty folder. Outputs that the result does not have are passed over."""
    started, spread = time.perf_counter(), result.spread

    writers: dict[str, Callable[[Path], None]] = {
        "warped": lambda path: write_warped(result.warped, path, result.settings.tensors),
        "warp": lambda path: write_displacement(result.displacement, path),
        "inverse_warp": lambda path: write_displacement(result.inverse.displacement(result.moving.grid), path),
        "jacobian": lambda path: _write(result.jacobian, path),
        "labels": lambda path: _write(result.labels, path),
        "uncertainty": lambda path: _write(result.uncertainty, path),
        "label_entropy": lambda path: _write(spread.label_entropy if spread else None, path),
        "error": lambda path: _write(result.error, path),
        "weights": lambda path: _write(result.weights, path),
        "momentum": lambda path: _write(result.momentum, path),
        "state": lambda _: _write_state(result, folder / "state"),
    }
    for name in (chosen := choose_outputs(outputs)):
        writers[name](folder / f"{name}.nii.gz")
    if chosen != OUTPUTS:
        warn_of_absent(chosen, folder)
    for number, string in enumerate(result.strings):
        _write_string(string, folder / "strings" / str(number))
    if result.settings.is_linear:
        write_affine_on(result.affine, folder / MATRIX, result.fixed.grid)
    write_config(result.settings, folder / "config.yaml")
    record = _record(result)
    record["timings"] = {**result.timings, "writing": time.perf_counter() - started}
    write_record(folder, REGISTRATION, VERSION, record)


def write_warped(image: Image, path: Path, is_tensors: bool) -> None:
    if is_tensors:
        from lddmm_torch.io.images.tensors import write_tensors

        write_tensors(image, path)
    else:
        _write(image, path)


def _write(image: Image | None, path: Path) -> None:
    if image is not None:
        write_image(image, path, kind="vector")


def _write_string(string: Outcome, folder: Path) -> None:
    write_transform(FlowTransform(string._flow, string._transform.affine), folder / "warp.nii.gz", string.fixed.grid)
    _write(string.momentum, folder / "momentum.nii.gz")
    for step, momentum in enumerate(string.momenta or ()):
        _write(momentum, folder / "momenta" / f"{step}.nii.gz")


def _write_state(result: Outcome, folder: Path) -> None:
    folder.mkdir()
    for name in *_INPUTS, *_MAPS:
        _write(getattr(result, name), folder / f"{name}.nii.gz")
    flow = result._flow
    arrays = {"increments": flow.increments[0, ..., :3].numpy(), "affine": flow.grid.affine}
    if isinstance(result._transform, SampledTransform):
        arrays["shift"] = result._transform.shift.numpy()
    if result.spread is not None:
        tube = result.spread.tube
        arrays |= {"tube": tube.array, "tube_affine": tube.grid.affine}
        if result.spread.label_entropy is not None:
            _write(result.spread.label_entropy, folder / "label_entropy.nii.gz")
    for name, values in zip(KeptString._fields, zip(*result._strings, strict=True), strict=False):
        if values[0] is not None:
            arrays[f"strings_{name}"] = np.stack(values)
    with (folder / "flow.npz").open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def inputs_record(result: object) -> dict[str, str]:
    return {name: image.name for name in _INPUTS if (image := getattr(result, name)) is not None}


def dice_record(dice: Mapping[Label, float] | None) -> dict[str, Any]:
    return {"dice": np.mean(list(dice.values())), "dice_by_label": dice} if dice else {}


def _record(result: Outcome) -> dict[str, Any]:
    history, spread, jacobian = result.history, result.spread, result.jacobian.array
    record: dict[str, Any] = {
        "package_version": __version__,
        "inputs": inputs_record(result),
        **full_grids_record({"fixed": result.fixed.grid, "moving": result.moving.grid}),
        **(result.verdict.record() if result.verdict else {}),
        **({"expected_error": result.expected_error._asdict()} if result.expected_error else {}),
        "transform": result.settings.transform,
        "method": result.settings.chosen_method,
        "similarity": result.settings.chosen_similarity,
        "choices": dict(result.choices),
        "folded_voxels": result.folded_voxels,
        "jacobian_range": [jacobian.min(), jacobian.max()],
        "warnings": result.warnings,
        "affine": result.affine.matrix,
    }
    record |= dice_record(result.dice)
    if result.kernel:
        record["kernel"] = result.kernel
    record |= {name: value for name in ("distance", "metric") if (value := getattr(result, name)) is not None}
    if result.evidence:
        record["evidence"] = dict(result.evidence)
    if result.convergence:
        record["convergence"] = asdict(result.convergence)
    if len(history.shrink):
        record["energies"] = {"total": history.energy, **vars(history)}
    if spread is not None:
        volumes = None if spread.label_volumes is None else {k: asdict(v) for k, v in spread.label_volumes.items()}
        record["strings"] = {
            "count": spread.energies.shape[1],
            "noise": spread.noise,
            "effective_sample_size": spread.effective_sample_size,
            "tempering": spread.tempering,
            "label_volumes": volumes,
            "energies": spread.energies,
        }
    return record


def read_result(directory: PathLike, kind: type[_Result]) -> _Result:
    record = read_record(directory, REGISTRATION, VERSION)
    folder = Path(directory).expanduser()
    if not (folder / "state").is_dir():
        raise InputError(f"{directory}: has no state to load; register again with state in --outputs")
    with naming(folder, "the result of a registration"), np.load(folder / "state" / "flow.npz") as arrays:
        images: dict[str, Any] = dict.fromkeys(_INPUTS)
        for role in images.keys() & record["inputs"].keys():
            stored = read_image(folder / "state" / f"{role}.nii.gz")
            grid, full = stored.grid, recorded_full_grid(folder, record, role)
            grid = grid if full is None else ReducedGrid(grid.shape, grid.affine, full=full)
            images[role] = Image(stored.array, grid, record["inputs"][role])
        images |= {name: read_image(path) for name in _MAPS if (path := folder / "state" / f"{name}.nii.gz").exists()}
        images["_weights"] = images.pop("weights", None)
        increments = torch.from_numpy(np.pad(arrays["increments"].astype(np.float32), [(0, 0)] * 4 + [(0, 1)]))
        flow = DiscreteFlow(increments[None], Grid(increments.shape[1:4], arrays["affine"]))
        energies = record.get("energies", {})
        shift = torch.from_numpy(arrays["shift"]) if "shift" in arrays else None
        kind_of_map = FlowTransform if shift is None else SampledTransform
        return kind(
            **images,
            settings=read_config(folder / "config.yaml", Settings, Settings(**BEFORE_CHOICES)),
            history=History(*(np.array(energies.get(key, ())) for key in ("kinetic", "mismatch", "shrink"))),
            spread=_read_spread(record["strings"], arrays, folder, images["fixed"].grid)
            if "strings" in record
            else None,
            timings=record["timings"],
            warnings=tuple(record["warnings"]),
            choices=record.get("choices", {}),
            kernel=msgspec.convert(record.get("kernel"), Terms | None),
            distance=record.get("distance"),
            metric=msgspec.convert(record.get("metric"), Metric | None),
            _strings=_read_strings(arrays),
            evidence=record.get("evidence", {}),
            convergence=Convergence(**record["convergence"]) if "convergence" in record else None,
            verdict=Verdict.recorded(record),
            expected_error=ExpectedError.recorded(record),
            _transform=kind_of_map(flow, np.array(record["affine"], float), shift=shift),
        )


def _read_strings(arrays: Any) -> tuple[KeptString, ...]:
    if "strings_distance" not in arrays:
        return ()
    increments, drifts, distances, momenta = (arrays.get(f"strings_{name}") for name in KeptString._fields)
    return tuple(
        KeptString(
            torch.from_numpy(increments[row]),
            torch.from_numpy(drifts[row]),
            distance,
            None if momenta is None else torch.from_numpy(momenta[row]),
        )
        for row, distance in enumerate(distances.tolist())
    )


def _read_spread(record: dict[str, Any], arrays: Any, folder: Path, fixed: Grid) -> Spread:
    tube, volumes = arrays["tube"], record["label_volumes"]
    return Spread(
        record["noise"],
        np.array(record["energies"]),
        Image(tube, Grid(tube.shape[:-1], arrays["tube_affine"], fixed.plane), "tube"),
        None if volumes is None else read_image(folder / "state" / "label_entropy.nii.gz"),
        volumes and {(float if "." in key else int)(key): VolumeInterval(**size) for key, size in volumes.items()},
        record["effective_sample_size"],
        record["tempering"],
    )
