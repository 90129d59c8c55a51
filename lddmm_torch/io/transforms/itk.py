"""The transforms that only SimpleITK can read, and the B-splines that ITK and elastix store alike."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.io.images import itk
from lddmm_torch.io.transforms.affines import from_itk
from lddmm_torch.io.transforms.fields import ras_field
from lddmm_torch.transforms.base import AffineTransform, DisplacementTransform, Transform, composed
from lddmm_torch.transforms.splines import BSplineTransform


def bspline(parameters: np.ndarray, grid: Grid, order: int, name: str) -> BSplineTransform:
    """From LPS coefficients: all of x first, with the grid's first axis running fastest."""
    return BSplineTransform(ras_field(parameters.reshape(*grid.shape, -1, order="F"), grid, name, lps=True), order)


def _converted(transform: Any, name: str) -> Transform:
    transform = transform.Downcast()
    ndim = transform.GetDimension()
    if transform.GetName() == "CompositeTransform":  # ITK applies the last part first
        numbers = reversed(range(transform.GetNumberOfTransforms()))
        parts = [_converted(transform.GetNthTransform(number), name) for number in numbers]
        return composed(parts or [AffineTransform(np.eye(ndim + 1))])
    if transform.GetName() == "DisplacementFieldTransform":
        field = transform.GetDisplacementField()
        grid = itk.describe(field, ndim, np.dtype(float)).grid
        return DisplacementTransform(ras_field(itk.voxels(field).reshape(*grid.shape, ndim), grid, name, lps=True))
    if transform.GetName() == "BSplineTransform":
        grid = itk.describe(transform.GetCoefficientImages()[0], 1, np.dtype(float)).grid
        return bspline(np.array(transform.GetParameters()), grid, transform.GetOrder(), name)
    if not transform.IsLinear():
        raise InputError("ITK's transform of this type cannot be applied; convert it to a displacement field")
    origin, *ends = (np.array(transform.TransformPoint(x)) for x in np.eye(ndim + 1, ndim, -1).tolist())
    return from_itk((np.array(ends) - origin).T, origin, np.zeros(ndim))


def read_itk_transform(path: Path) -> Transform:
    with itk.itk_name(path) as name:
        return _converted(itk.simple_itk().ReadTransform(name), str(path))
