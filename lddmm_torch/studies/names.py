"""Folder names from users' text: safe on every file system, and all different."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import PurePath

_LONGEST = 120  # bytes
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def stem(path: PurePath) -> str:
    return PurePath(re.sub(r"(?i)\.gz$", "", path.name)).stem


def safe_name(text: str) -> str:
    """One path component of letters, digits and _ . + -, neither hidden nor like an option."""
    text = unicodedata.normalize("NFC", text)
    name = re.sub("\0+", "_", "".join(c if c in "_.+-" or unicodedata.category(c)[0] in "LMN" else "\0" for c in text))
    name = name.strip("._+-").encode()[:_LONGEST].decode(errors="ignore").rstrip(".") or "unnamed"
    return f"_{name}" if _WINDOWS_DEVICE.match(name) else name


def folder_names(names: Sequence[str], reserved: Iterable[str] = ()) -> list[str]:
    """Safe names that differ even where case does not count. The first to ask for one gets it; later ones get -2, -3.

    A name that is safe as it stands comes before one that had to be changed.
    """
    folders, taken, clashing = [safe_name(name) for name in names], {name.casefold() for name in reserved}, []
    for index in sorted(range(len(names)), key=lambda index: folders[index] != names[index]):
        if folders[index].casefold() in taken:
            clashing.append(index)
        taken.add(folders[index].casefold())
    counts: Counter[str] = Counter()
    for index in clashing:
        base = folders[index]
        while folders[index].casefold() in taken:
            counts[base.casefold()] += 1
            folders[index] = f"{base}-{counts[base.casefold()] + 1}"
        taken.add(folders[index].casefold())
    return folders


def telling_names(paths: Sequence[PurePath]) -> list[str]:
    """What tells files apart: their own names if those differ, and else the parts of their paths that do."""
    stems = [stem(path) for path in paths]
    if len(set(stems)) == len(set(paths)):
        return stems
    parts = [[*path.parent.parts[1:], name] for path, name in zip(paths, stems, strict=True)]
    for _ in "start", "end":
        while all(len(own) > 1 and own[0] == parts[0][0] for own in parts):
            parts = [own[1:] for own in parts]
        parts = [own[::-1] for own in parts]
    return ["_".join(own) for own in parts]
