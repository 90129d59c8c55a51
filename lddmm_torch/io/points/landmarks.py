"""The landmark formats of 3D Slicer (JSON), elastix and tpsDig."""

from __future__ import annotations

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.images.header import flip_lps
from lddmm_torch.io.points.point_file import PointFile, spell
from lddmm_torch.io.text.numerals import NumberStyle
from lddmm_torch.io.text.units import millimetres

ELASTIX_START = re.compile(r"\s*(?:(point|index)\s+)?(\d+)[ \t]*\n", re.IGNORECASE)
_TPS_MISSING = (-1, -999, -9999)


def _numbers(lines: list[str]) -> np.ndarray:
    rows = [line.split() for line in lines]
    if len({len(row) for row in rows}) > 1:
        raise InputError("the points do not all have the same number of coordinates")
    style = NumberStyle((cell for row in rows for cell in row), ";")
    try:
        return np.array([[style.value(cell) for cell in row] for row in rows])
    except ValueError as error:
        raise InputError(str(error)) from None


def open_markups(path: Path, document: dict[str, Any]) -> PointFile:
    """All control points of all markups, in order."""
    points, to_ras = [], []
    for markup in document["markups"]:
        system, unit = str(markup.get("coordinateSystem", "LPS")).strip().upper(), markup.get("coordinateUnits", "mm")
        unit = unit if isinstance(unit, str) else unit[0]
        if system not in ("LPS", "RAS") or (size := millimetres(unit)) is None:
            raise InputError(f"coordinates must be LPS or RAS, in a unit of length, not {system} in {unit}")
        points += (own := markup.get("controlPoints", []))
        to_ras += [size * (flip_lps(3) if system == "LPS" else np.ones(3))] * len(own)
    placed = [str(point.get("positionStatus", "defined")).strip().lower() == "defined" for point in points]
    stored = np.array([p["position"] if ok else [np.nan] * 3 for p, ok in zip(points, placed, strict=True)], float)

    def rewrite(moved: np.ndarray, target: Path) -> None:
        for point, position in zip(points, moved / to_ras, strict=True):
            if np.isfinite(position).all():
                point["position"] = position.tolist()
        target.write_text(json.dumps(document, indent=4) + "\n", encoding="utf-8")

    return PointFile(path, stored * np.array(to_ras), "ras", rewrite)


def open_elastix(path: Path, text: str) -> PointFile:
    start = ELASTIX_START.match(text)
    assert start is not None
    stored = _numbers([line for line in text[start.end() :].split("\n") if line.strip()])
    if len(stored) != int(start[2]):
        raise InputError(f"announces {start[2]} points but holds {len(stored)}")

    def rewrite(moved: np.ndarray, target: Path) -> None:
        rows = (" ".join(map(spell, point)) for point in moved)
        target.write_text("\n".join(["point", str(len(moved)), *rows, ""]), encoding="utf-8")

    return PointFile(path, stored, "lps" if (start[1] or "").lower() == "point" else "index", rewrite)


def open_tps(path: Path, text: str) -> PointFile:
    """Landmarks and the points of curves, times their specimen's SCALE. Only landmarks count as the specimen."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    places: list[int] = []  # the line of each point
    owners: list[int] = []
    specimens, scales = [], {}
    for number, line in enumerate(lines):
        key, equals, value = (part.strip() for part in line.upper().partition("="))
        if not equals and (not places or number > places[-1]):
            raise InputError(f"{line[:40]!r} lies outside the points that LM= or POINTS= announce")
        if key in ("LM", "LM3"):
            specimens.append(len(places) + np.arange(min(int(value), len(lines))))
        if key in ("LM", "LM3", "POINTS"):
            block = lines[number + 1 : number + 1 + int(value)]
            if len(block) < int(value) or any("=" in row for row in block):
                raise InputError(f"specimen {len(specimens)} has fewer points than its {line} announces")
            places += range(number + 1, number + 1 + len(block))
            owners += [len(specimens)] * len(block)
        elif key == "SCALE":
            scales[len(specimens)] = _numbers([value]).item()
    if not places or not all(scale > 0 for scale in scales.values()):
        raise InputError("holds no points, or a SCALE that is not positive")
    if 0 < len(scales) < len(specimens):
        message = f"{path}: {len(specimens) - len(scales)} of {len(specimens)} specimens have no SCALE; 1 is used"
        warnings.warn(message, InputWarning, stacklevel=1)
    stored, scale = _numbers([lines[place] for place in places]), np.array([[scales.get(o, 1.0)] for o in owners])
    stored[np.isin(stored, _TPS_MISSING).all(axis=1)] = np.nan

    def rewrite(moved: np.ndarray, target: Path) -> None:
        new = {n: " ".join(map(spell, p)) for n, p in zip(places, moved / scale, strict=True) if np.isfinite(p).all()}
        target.write_text("".join(new.get(n, line) + "\n" for n, line in enumerate(lines)), encoding="utf-8")

    from_bottom = scale if stored.shape[1] == 2 else None
    return PointFile(path, stored * scale, None, rewrite, tuple(specimens), from_bottom=from_bottom)
