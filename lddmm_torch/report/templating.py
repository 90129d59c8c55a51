"""What every HTML page shares: the templates, pictures inside the file, and writing it whole."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image as pillow

from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike

_SUBPIXELS = 10


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def picture_uri(pixels: np.ndarray) -> str:
    """Bytes (height, width, 3) as the source of an <img>."""
    buffer = io.BytesIO()
    pillow.fromarray(pixels).save(buffer, "JPEG", quality=88, subsampling=0)
    return data_uri(buffer.getvalue(), "jpeg")


def svg_path(lines: Sequence[np.ndarray]) -> str:
    """Lines (N, 2) as an SVG path in tenths of a pixel. Contours are dense, so every other point will do."""
    parts = []
    for line in lines:
        points = np.rint(_SUBPIXELS * np.concatenate([line[:-1:2], line[-1:]])).astype(int)
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist()))
        parts.append(f"M{points[0, 0]} {points[0, 1]}l{steps}")
    return "".join(parts)


def number(value: float) -> str:
    """Four significant digits, or all whole ones with their thousands apart."""
    return f"{value:,.0f}".replace(",", "\u202f") if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


@cache
def environment() -> Environment:
    """The templates beside this file. Every value is escaped."""
    found = Environment(
        loader=PackageLoader("lddmm_torch.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.filters |= {"picture_uri": picture_uri, "svg_path": svg_path, "number": number}
    found.globals["subpixels"] = _SUBPIXELS
    return found


def write_page(template: str, path: PathLike, context: dict[str, Any]) -> None:
    """Fill a template. The file appears whole or not at all."""
    text = environment().get_template(template).render(context)
    with atomic_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")  # file names need not be UTF-8
