"""Affine transforms in the files of ITK, ANTs and greedy."""

from __future__ import annotations

import re
import struct
import warnings
from pathlib import Path

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.io.images.header import flip_lps_matrix
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, has_suffix
from lddmm_torch.transforms.base import AffineTransform

_MATRIX_TYPES = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")


def from_itk(linear: np.ndarray, translation: np.ndarray, centre: np.ndarray) -> AffineTransform:
    """ITK's y = M (x − c) + c + t, which is in LPS."""
    flip = flip_lps_matrix(len(linear))
    return AffineTransform(flip @ homogeneous(linear, centre + translation - linear @ centre) @ flip)


def _from_parameters(kind: str, parameters: np.ndarray, fixed: np.ndarray) -> AffineTransform | None:
    if kind.split("_")[0] not in _MATRIX_TYPES:
        return None
    ndim = int(kind[-1])
    if len(parameters) != ndim * (ndim + 1) or len(fixed) != ndim:
        raise InputError(f"truncated: {kind} has {ndim * (ndim + 1)} parameters and {ndim} fixed ones")
    return from_itk(parameters[:-ndim].reshape(ndim, ndim), parameters[-ndim:], fixed)


def read_matlab(path: Path) -> AffineTransform | None:
    from scipy.io import loadmat

    variables = {name: value for name, value in loadmat(path, appendmat=False).items() if not name.startswith("__")}
    if len(variables) != 2 or "fixed" not in variables:
        raise InputError("a MATLAB file, but not an ITK transform")
    fixed = variables.pop("fixed")
    kind, parameters = variables.popitem()
    return _from_parameters(kind, parameters.ravel().astype(float), fixed.ravel().astype(float))


def _read_itk_text(text: str) -> AffineTransform | None:
    entries = re.findall(r"(?m)^\s*(Transform|Parameters|FixedParameters)\s*:(.*)$", text)
    kinds = [value.strip() for key, value in entries if key == "Transform"]
    if len(kinds) > 1:
        if not kinds[0].startswith("CompositeTransform"):
            raise InputError(f"holds {len(kinds)} separate transforms; save the one to apply in a file of its own")
        return None
    numbers = {key: np.array(value.split(), float) for key, value in entries if key != "Transform"}
    return _from_parameters(kinds[0], numbers["Parameters"], numbers["FixedParameters"])


def parse_matrix(text: str) -> AffineTransform:
    rows = [line.replace(",", " ").split() for line in text.split("\n") if line.strip() and line.strip()[0] != "#"]
    if len(rows) not in (3, 4) or any(len(row) != len(rows) for row in rows):
        raise InputError("neither an ITK transform nor a plain 3×3 or 4×4 matrix")
    return AffineTransform(np.array(rows, float))


def is_matlab(start: bytes) -> bool:
    return start.startswith(b"MATLAB") or bool(re.search(rb"\0[A-Za-z0-9]+_(float|double)_\d_\d\0", start))


def parse_affine(path: Path, text: str) -> AffineTransform | None:
    """The matrix that a file spells out, or None for an ITK transform of another type.

    A plain matrix is greedy's: in RAS, from fixed to moving.
    """
    if re.search(r"(?m)^\s*Transform\s*:", text):
        return _read_itk_text(text)
    matrix = parse_matrix(text)
    if has_suffix(path, ".mat") and matrix.ndim == 3:
        message = f"{path}: a plain matrix is taken as greedy's, in RAS; one from FSL's FLIRT means something else"
        warnings.warn(message, InputWarning, stacklevel=1)
    return matrix


def write_affine(transform: AffineTransform, path: PathLike) -> None:
    """Write an ITK affine: binary for .mat, as ANTs does, and text for .tfm or .txt."""
    if not has_suffix(path, ".mat", ".tfm", ".txt"):
        raise InputError(f"{path}: an affine transform can be written as .mat, .tfm or .txt")
    ndim, flip = transform.ndim, flip_lps_matrix(transform.ndim)
    matrix = flip @ transform.matrix @ flip
    kind = f"AffineTransform_double_{ndim}_{ndim}"
    parameters, centre = [*matrix[:-1, :-1].ravel().tolist(), *matrix[:-1, -1].tolist()], [0.0] * ndim
    if has_suffix(path, ".mat"):
        content = _matlab_column(kind, parameters) + _matlab_column("fixed", centre)
    else:
        lines = ["#Insight Transform File V1.0", "#Transform 0", f"Transform: {kind}"]
        lines += [f"Parameters: {' '.join(map(repr, parameters))}", f"FixedParameters:{' 0' * ndim}", ""]
        content = "\n".join(lines).encode()
    with atomic_file(path) as temporary:
        temporary.write_bytes(content)


def _matlab_column(name: str, values: list[float]) -> bytes:
    """A MATLAB v4 variable. Packed here because importing scipy.io takes longer than writing a warp."""
    sizes = struct.pack("<5i", 0, len(values), 1, 0, len(name) + 1)
    return sizes + name.encode() + struct.pack(f"<x{len(values)}d", *values)
