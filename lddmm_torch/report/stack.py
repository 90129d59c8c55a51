"""The page of a stack of sections."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.report.templating import write_page


def write_stack_report(record: Mapping[str, Any], densities: np.ndarray, path: Path) -> None:
    """`densities` (sections, X, Y) are from 0 to 1, and NaN beyond a section."""
    grey = (255 * np.nan_to_num(densities).clip(0, 1)).astype(np.uint8).swapaxes(1, 2)
    pictures = np.repeat(grey[..., None], 3, axis=-1)
    row, column = (
        int(np.average(np.arange(len(mass)), weights=mass + 1e-9)) for mass in (grey.sum((0, 2)), grey.sum((0, 1)))
    )
    height = -(-max(grey.shape[1:]) // (2 * len(grey)))
    cuts = {"Along a row": pictures[:, row], "Along a column": pictures[:, :, column]}
    context = {
        "record": record,
        "pictures": pictures,
        "cuts": {name: cut.repeat(height, 0) for name, cut in cuts.items()},
    }
    write_page("stack.html", path, context)
