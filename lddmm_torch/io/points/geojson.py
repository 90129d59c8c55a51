"""GeoJSON as QuPath writes it: in pixels of the full image, counted from its corner."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.points.point_file import PointFile

_CENTRE = 0.5  # of the first pixel
_NESTED = "features", "geometry", "nucleusGeometry", "geometries"


def _objects(value: Any) -> Iterator[dict[str, Any]]:
    """Collections, features and geometries, but nothing among their properties."""
    for each in value if isinstance(value, list) else [value]:
        if isinstance(each, dict):
            yield each
            for key in _NESTED:
                yield from _objects(each.get(key))


def _positions(value: Any) -> list[list[float]]:
    def within(nested: list[Any]) -> Iterator[list[float]]:
        if nested and not isinstance(nested[0], list):
            yield nested
        else:
            for inner in nested:
                yield from within(inner)

    return [position for each in _objects(value) for position in within(each.get("coordinates") or [])]


def open_geojson(path: Path, document: Any) -> PointFile:
    positions = _positions(document)

    def rewrite(moved: np.ndarray, target: Path) -> None:
        for position, place in zip(positions, (moved + _CENTRE).round(3).tolist(), strict=True):
            position[:2] = place
        for each in _objects(document):
            each.pop("isEllipse", None)  # QuPath would put an upright ellipse in the place of the moved outline
            if each.get("bbox") and (inside := [position[:2] for position in _positions(each)]):
                half = len(each["bbox"]) // 2
                each["bbox"][:2], each["bbox"][half : half + 2] = np.min(inside, 0).tolist(), np.max(inside, 0).tolist()
        target.write_text(json.dumps(document) + "\n", encoding="utf-8")

    stored = np.array([position[:2] for position in positions], float).reshape(len(positions), 2)
    return PointFile(path, stored - _CENTRE, "pixel", rewrite)
