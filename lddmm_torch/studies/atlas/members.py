"""The subjects of an atlas, in an order that their content alone decides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lddmm_torch.errors import InputError
from lddmm_torch.studies.entry import noted_warnings
from lddmm_torch.studies.fingerprints import Content, read_contents
from lddmm_torch.studies.names import folder_names, telling_names


@dataclass(frozen=True)
class Member:
    name: str
    folder: str
    path: Path
    content: Content


def refuse_all(errors: Sequence[InputError]) -> None:
    """Name several bad files at once, so that a large study need not be started again for each."""
    if errors:
        more = f"; and {len(errors) - 3} more" if len(errors) > 3 else ""
        raise InputError("; ".join(map(str, errors[:3])) + more)


def resolved(image: Path) -> Path:
    """A link keeps its own name."""
    return image.expanduser().parent.resolve() / image.name


def read_members(images: Sequence[Path]) -> list[Member]:
    if len(images) < 2:
        raise InputError("an atlas needs at least two images")
    paths = sorted(map(resolved, images))
    with noted_warnings():  # the last round notes them
        contents = read_contents(paths)
    refuse_all([content for content in contents.values() if isinstance(content, InputError)])
    names = telling_names(paths)
    members = [
        Member(name, f"subjects/{folder}", path, content)
        for name, folder, path in zip(names, folder_names(names), paths, strict=True)
        if isinstance(content := contents[path], Content)
    ]
    return sorted(members, key=lambda member: member.content.digest)
