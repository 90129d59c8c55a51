"""The table of cases.

`cases.json` maps each case's name to its `init` and its files: `fixed`, `moving`, and optionally `fixed_mask`,
`fixed_labels`, `moving_labels`, `fixed_points` and `moving_points`. Labels and points only score. A name is that of
the case's family, then a hyphen and a part with a digit in it, unless the family has one case only.
"""

import json
import re
from pathlib import Path
from typing import Any

Case = dict[str, Any]


def read_cases(data: Path) -> dict[str, Case]:
    cases = json.loads((data / "cases.json").read_text())
    return {name: {key: v if key == "init" else data / v for key, v in case.items()} for name, case in cases.items()}


def family(name: str) -> str:
    """A capital before the number names a kind of pair within a data set, as in retina-P01, and stays."""
    return re.sub(r"(?<=-[A-Z])\d+$|-(?![A-Z]\d+$)[^-]*\d[^-]*$", "", name)


def data_set(name: str) -> str:
    """The family without that capital. It is what a fit leaves out together."""
    return re.sub(r"-[A-Z]$", "", family(name))


def is_picture(path: Path | str) -> bool:
    return Path(path).suffix.lower() in (".jpg", ".jpeg", ".png")
