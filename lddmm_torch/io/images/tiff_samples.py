"""What the tags of a TIFF ask to be done with its stored samples."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.images.pictures import warn_of_palette, warn_of_transparency

_ALPHAS = 1, 2  # among the extra samples; 0 is one more channel
# By the tag Orientation: whether rows and columns change places, and then the direction of x and of y.
_TURNS = {2: (False, -1, 1), 3: (False, -1, -1), 4: (False, 1, -1)}
_TURNS |= {5: (True, 1, 1), 6: (True, -1, 1), 7: (True, -1, -1), 8: (True, 1, -1)}
_UPRIGHT = False, 1, 1
_JPEG = 6, 7, 33007, 34892, 33003, 33004, 33005, 34712  # whose decoders give RGB


@dataclass(frozen=True)
class Samples:
    """How stored samples become values.

    Attributes:
        alphas: how many of the last samples are transparency.
        colours: "SEPARATED" or "YCBCR", if they have to be turned into RGB.
        line: the offset and the slope of ImageJ's calibration, by which it stores signed values.
    """

    path: Path
    alphas: int = 0
    colours: str | None = None
    line: tuple[float, float] | None = None
    turn: tuple[bool, int, int] = _UPRIGHT

    @classmethod
    def of(cls, file: Any, path: Path) -> Samples:
        page, stated = file.pages.first, file.imagej_metadata or {}
        shown_as = getattr(page.photometric, "name", "")
        if shown_as == "PALETTE":
            warn_of_palette(path)
        if "LAB" in shown_as or "LOG" in shown_as or (shown_as == "SEPARATED" and page.samplesperpixel < 4):
            raise InputError(f"a TIFF in {shown_as} colours cannot be read; save it as RGB or grey")
        is_rgb = shown_as == "YCBCR" and page.compression in _JPEG and page.planarconfig == 1
        # Writers call a fourth channel alpha unasked, so OME's own count of channels overrules that.
        alphas = sum(kind in _ALPHAS for kind in page.extrasamples) * (
            not file.is_ome or page.samplesperpixel in (2, 4)
        )
        line = (float(stated.get("c0", 0)), float(stated.get("c1", 1))) if stated.get("cf") == 0 else None
        if stated.get("cf", 0) != 0:
            warnings.warn(f"{path}: ImageJ's curved calibration is not applied", InputWarning, stacklevel=1)
        if (turn := _TURNS.get(page.tags.valueof("Orientation", 1), _UPRIGHT)) != _UPRIGHT:
            message = f"{path}: is turned as its tag Orientation asks, which some programs ignore"
            warnings.warn(message, InputWarning, stacklevel=1)
        return cls(path, alphas, shown_as if shown_as in ("SEPARATED", "YCBCR") and not is_rgb else None, line, turn)

    @property
    def are_as_stored(self) -> bool:
        """Apart from transparency."""
        return self.colours is None and self.line is None and self.turn == _UPRIGHT

    def count(self, stored: int) -> int:
        return 3 if self.colours else stored - self.alphas

    def dtype(self, stored: np.dtype) -> np.dtype:
        return np.promote_types(stored, np.float32 if self.line else np.uint8)

    def values(self, array: np.ndarray) -> np.ndarray:
        """From (x, y, ..., samples), after x and y have changed places if they do."""
        if self.alphas:
            warn_of_transparency(self.path, array[..., -self.alphas])
            array = array[..., : -self.alphas]
        if self.colours:
            white = np.iinfo(array.dtype).max
            unit = array.astype(np.float32) / white
            if self.colours == "SEPARATED":
                unit = (1 - unit[..., :3]) * (1 - unit[..., 3:4])
            else:
                chroma = unit[..., 1:] - (white + 1) / 2 / white
                unit = unit[..., :1] + chroma @ np.array([[0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
            array = np.rint(unit.clip(0, 1) * white)
        if self.line:
            array = self.line[0] + self.line[1] * array.astype(self.dtype(array.dtype))
        return array[:: self.turn[1], :: self.turn[2]]
