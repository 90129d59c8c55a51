"""Points in no order, with what each weighs and what it is."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.memory import require_memory
from lddmm_torch.io.text.numerals import is_missing, is_number
from lddmm_torch.io.text.tables import Table

_NOTABLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class PointCloud:
    """Points that are matched as a measure, so that neither their order nor their number matters.

    Attributes:
        points: A file, or an array of shape (N, d).
        weights: What each point counts for, of shape (N,), or the name of a column of the file. Only shares matter.
        features: What each point is, or the names of the columns that say so. One column of text or of whole numbers
            names classes, such as cell types. Other numbers, of shape (N,) or (N, F), are amounts, such as of genes.
    """

    points: str | os.PathLike[str] | ArrayLike
    weights: str | ArrayLike | None = None
    features: str | Sequence[str] | ArrayLike | None = None


def weights_of(cloud: PointCloud, table: Table | None, count: int, name: str) -> np.ndarray:
    given: Any = np.ones(count) if cloud.weights is None else cloud.weights
    if isinstance(given, str):
        table = _required(table, name)
        given = table.numbers([table.required(given)])[:, 0]
    weights = _plain(given)
    if weights.dtype.kind not in "biuf" or weights.shape != (count,):
        raise InputError(f"{name}: needs one number as the weight of each of its {count} points")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError(f"{name}: weights must be finite and not negative, and not all zero")
    weights = weights / float(weights.max())
    return weights / weights.sum()


def features_of(cloud: PointCloud, table: Table | None, count: int, name: str) -> np.ndarray | None:
    """(N,) names of classes, or (N, F) amounts."""
    if cloud.features is None:
        return None
    features = _plain([cloud.features] if isinstance(cloud.features, str) else cloud.features)
    if isinstance(cloud.features, str) or (table and features.dtype.kind == "U" and len(features) != count):
        features = _columns(_required(table, name), features.tolist())
    if features.ndim not in (1, 2) or len(features) != count or not features.size:
        raise InputError(f"{name}: needs a feature or a row of them for each of its {count} points")
    if features.ndim == 1 and features.dtype.kind != "f":
        return features.astype(str)
    if features.dtype.kind not in "biuf" or not np.isfinite(features).all():
        raise InputError(f"{name}: features that are amounts must all be finite numbers")
    return features.reshape(count, -1).astype(float)


def _plain(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def _required(table: Table | None, name: str) -> Table:
    if table is None:
        raise InputError(f"{name}: is no table, so it has no columns to take weights or features from")
    return table


def _columns(table: Table, headings: Sequence[str]) -> np.ndarray:
    indices = [table.required(heading) for heading in headings]
    cells = [row[indices[0]] for row in table.rows]
    if len(indices) == 1 and not all(is_number(cell) or is_missing(cell) for cell in set(cells)):
        return np.array([" ".join(normalize("NFKC", cell).split()) for cell in cells])
    if np.isnan(numbers := table.numbers(indices)).all():
        raise InputError(f"{table.name}: the column {headings[0]!r} is empty")
    if len(indices) == 1 and not (np.nan_to_num(numbers) % 1).any():
        return np.char.mod("%.0f", numbers[:, 0])
    return numbers


def channels(first: np.ndarray | None, second: np.ndarray | None, names: Sequence[str]) -> list[Any]:
    """Two clouds' features as matrices (N, C), perhaps sparse, whose rows have a large product where they are alike."""
    from scipy import sparse

    if first is None or second is None or first.shape[1:] != second.shape[1:]:
        raise InputError(f"{names[0]} and {names[1]} must have the same kind and number of features")
    both = np.concatenate([first, second])
    if both.ndim == 1:
        codes = np.unique(both, return_inverse=True)[1]
        sides = codes[: len(first)], codes[len(first) :]
        alone = max(np.isin(own, other, invert=True).mean() for own, other in (sides, sides[::-1]))
        if alone == 1:
            raise InputError(f"{names[0]} and {names[1]} have no class of points in common")
        if alone > _NOTABLE_SHARE:
            message = f"of {names[0]} and {names[1]}, {alone:.0%} of one's points are of classes that the other lacks"
            warnings.warn(message, InputWarning, stacklevel=1)
        require_memory(8e4 * codes.max(), f"{names[0]}: telling {codes.max() + 1} classes apart")
        rows = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    else:  # all amounts together count as much as being there at all
        spread = both.std(0) * both.shape[1] ** 0.5
        rows = np.column_stack([np.ones(len(both)), (both - both.mean(0)) / np.where(spread > 0, spread, 1)])
    return [rows[: len(first)], rows[len(first) :]]
