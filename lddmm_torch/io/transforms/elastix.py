"""The files of transform parameters that elastix writes, in its own syntax or in TOML."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images.itk import lps_grid
from lddmm_torch.io.refusals import has_suffix, naming
from lddmm_torch.io.text.decoding import read_text
from lddmm_torch.io.transforms.affines import from_itk
from lddmm_torch.io.transforms.fields import read_displacement
from lddmm_torch.io.transforms.itk import bspline, read_itk_transform
from lddmm_torch.transforms.base import DisplacementTransform, Transform, composed
from lddmm_torch.transforms.splines import SumOfDisplacements

ELASTIX = re.compile(r'(?m)^\s*(\(\s*Transform\s+|Transform\s*=\s*\[?\s*)"')
_ENTRY = re.compile(r'(?m)^\s*\(\s*(\w+)((?:"[^"\n]*"|[^")])*)\)')
_MATRICES = "TranslationTransform", "EulerTransform", "SimilarityTransform", "AffineTransform", "AffineLogTransform"
_SPLINES = "BSplineTransform", "RecursiveBSplineTransform"


class Elastix:
    """One file. It may name another, which a point meets first."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        if has_suffix(path, ".toml"):
            self._stated = {k: v if isinstance(v, list) else [v] for k, v in tomllib.loads(text).items()}
        else:
            words = {key: re.findall(r'"[^"]*"|\S+', rest) for key, rest in _ENTRY.findall(text)}
            self._stated = {key: [word.strip('"') for word in found] for key, found in words.items()}
        if not {"TransformParameters", "ITKTransformParameters", "NumberOfParameters"} & self._stated.keys():
            raise InputError("holds settings for elastix, not its result; give TransformParameters.N.txt")
        self._ndim = int(self._word("FixedImageDimension", default="3"))
        if self._ndim not in (2, 3):
            raise InputError(f"elastix's transforms of {self._ndim} dimensions cannot be applied")

    def _word(self, *keys: str, default: str = "") -> str:
        return next((str(self._stated[key][0]) for key in keys if self._stated.get(key)), default)

    def _numbers(self, key: str, default: Any = None) -> np.ndarray:
        if key not in self._stated and default is None:
            raise InputError(f"truncated: elastix's parameter {key} is missing")
        return np.array(self._stated.get(key, default), float).ravel()

    def _grid(self, prefix: str) -> Grid:
        """elastix lists a direction by its columns."""
        ndim = self._ndim
        steps = self._numbers(f"{prefix}Direction", np.eye(ndim)).reshape(ndim, ndim).T * self._numbers(
            f"{prefix}Spacing"
        )
        origin = self._numbers(f"{prefix}Origin") + steps @ self._numbers(f"{prefix}Index", np.zeros(ndim))
        return lps_grid(tuple(self._numbers(f"{prefix}Size").astype(int).tolist()), steps, origin)

    @property
    def grids(self) -> tuple[Grid | None, None]:
        """Of the fixed image and of the moving one."""
        return self._grid("") if "Size" in self._stated else None, None

    def _named(self, name: str) -> Path:
        """elastix records paths as they were typed, so a folder that has been moved is searched first."""
        home = self._path.parent
        places = home / PureWindowsPath(name).name, home / name, Path(name)
        if found := next((place for place in places if place.is_file() and not place.samefile(self._path)), None):
            return found
        raise InputError(f"needs {name}, which is not there; put it in the same folder")

    def _parameters(self) -> np.ndarray:
        if self._word("UseBinaryFormatForTransformationParameters").lower() == "true":
            found = np.fromfile(self._named(self._word("TransformParameters")))
        else:
            found = self._numbers(
                "TransformParameters" if "TransformParameters" in self._stated else "ITKTransformParameters"
            )
        if len(found) != self._numbers("NumberOfParameters", len(found))[0]:
            raise InputError(f"truncated: it has {len(found)} of its {self._word('NumberOfParameters')} parameters")
        return found

    def _linear(self, kind: str, numbers: np.ndarray) -> np.ndarray:
        from scipy.linalg import expm
        from scipy.spatial.transform import Rotation

        if kind == "TranslationTransform":
            return np.eye(self._ndim)
        if kind.startswith("Affine"):
            matrix = numbers[: self._ndim**2].reshape(self._ndim, self._ndim)
            return expm(matrix) if kind == "AffineLogTransform" else matrix
        if self._ndim == 2:
            scale, angle = numbers[:2] if kind == "SimilarityTransform" else (1, numbers[0])
            return scale * Rotation.from_euler("z", angle).as_matrix()[:2, :2]
        if kind == "SimilarityTransform":
            versor = [*numbers[:3], np.sqrt(max(1 - numbers[:3] @ numbers[:3], 0))]
            return numbers[6] * Rotation.from_quat(versor).as_matrix()
        is_zyx = (
            self._word("ComputeZYX").lower() == "true" or self._numbers("ITKTransformFixedParameters", [])[3:].any()
        )
        return Rotation.from_euler(*(("xyz", numbers[:3]) if is_zyx else ("yxz", numbers[[1, 0, 2]]))).as_matrix()

    def _own(self) -> Transform:
        kind, ndim = self._word("Transform"), self._ndim
        if kind == "File":
            return read_itk_transform(self._named(self._word("TransformFileName")))
        if kind == "DeformationFieldTransform":
            return DisplacementTransform(read_displacement(self._named(self._word("DeformationFieldFileName"))))
        if kind in _SPLINES and self._word("UseCyclicTransform").lower() != "true":
            order = int(self._word("BSplineTransformSplineOrder", default="3"))
            return bspline(self._parameters(), self._grid("Grid"), order, str(self._path))
        if kind not in _MATRICES:
            raise InputError(f"elastix's {kind} cannot be applied; make a field of it with transformix -def all")
        numbers, centre = self._parameters(), np.zeros(ndim)
        if kind != "TranslationTransform":
            centre = self._numbers("CenterOfRotationPoint", self._stated.get("ITKTransformFixedParameters"))[:ndim]
        shift = numbers[3:6] if kind == "SimilarityTransform" and ndim == 3 else numbers[-ndim:]
        return from_itk(self._linear(kind, numbers), shift, centre)

    def transform(self, later: tuple[Path, ...] = ()) -> Transform:
        """`later` are the files that have led to this one."""
        is_turned = not np.allclose(self._numbers("Direction", np.eye(self._ndim)), np.eye(self._ndim).ravel())
        if is_turned and self._word("UseDirectionCosines").lower() == "false":
            raise InputError("was found with UseDirectionCosines false, so it does not apply to the images' own world")
        own = self._own()
        name = self._word("InitialTransformParameterFileName", "InitialTransformParametersFileName")
        if name in ("", "NoInitialTransform"):
            return own
        if (path := self._named(name).resolve()) in later:
            raise InputError("its initial transforms name one another in a circle")
        with naming(path, "a transform of elastix"):
            initial = Elastix(path, read_text(path)).transform((*later, path))
        if self._word("HowToCombineTransforms") == "Add":
            return SumOfDisplacements(initial, own, self._grid(""), str(self._path))
        return composed([initial, own])
