"""Writing files and result folders so that they appear whole or not at all."""

from __future__ import annotations

import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.io.compression import through_memory
from lddmm_torch.io.refusals import PathLike, has_suffix
from lddmm_torch.io.replacing import FILES_KEY, RECORD, Inputs, files_below, parse_record, replace_results, unique_name


def expanded(path: PathLike) -> Path:
    """The path with a leading ~ written out."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise InputError(f"{path}: the home folder {Path(path).parts[0]} is not known") from None


@contextmanager
def _staging(target: Path, start: Path) -> Iterator[Path]:
    """A hidden folder in the nearest one that exists, from where a rename reaches the target."""
    try:
        home = next(folder for folder in (start, *start.parents) if folder.exists())
        if not home.is_dir():
            raise InputError(f"{target}: cannot be written, because {home} is a file")
        folder = home / unique_name(".partial")
        folder.mkdir()
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error.strerror})") from None
    try:
        yield folder
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename).startswith(str(folder))):
            error.filename = str(target)
        raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def refuse_existing(path: PathLike, *, overwrite: bool, inputs: Iterable[object] = ()) -> None:
    """Refuse to write a file in the place of another, or even with `overwrite` in the place of one of the `inputs`."""
    Inputs(inputs, "the output").spare_file(expanded(path))
    if not overwrite and expanded(path).exists():
        raise InputError(f"{path}: already exists; pass --overwrite to replace it")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path of the same name, which replaces `path` if the block succeeds.

    A Zarr store counts as one file.
    """
    path = expanded(path)
    with _staging(path, path.absolute().parent) as folder:
        is_store = has_suffix(path, ".zarr") and any((path / mark).is_file() for mark in (".zgroup", "zarr.json"))
        if path.is_dir() and not is_store:
            raise InputError(f"{path}: is a directory, not a file")
        yield folder / path.name
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and (folder / path.name).is_dir():
            path.rename(folder / "earlier")
        (folder / path.name).replace(path)


def write_npy(array: np.ndarray, path: Path) -> None:
    with through_memory(path) as stream:
        np.save(stream, array, allow_pickle=False)  # noqa: TID251


def require_replaceable(
    path: PathLike, *, overwrite: bool, inputs: Iterable[object] = (), names: Iterable[str] = ()
) -> None:
    """Refuse now, before the work, what `result_directory` would refuse after it.

    `names` are the files that the result will have, as far as they are known.
    """
    path = expanded(path)
    with _staging(path, path.absolute()):
        if not overwrite and (path / RECORD).exists():
            raise InputError(f"{path}: already holds a result; pass --overwrite to replace it")
        Inputs(inputs).spare(path, names)


@contextmanager
def result_directory(
    path: PathLike,
    *,
    overwrite: bool,
    inputs: Iterable[object] = (),
    along: Mapping[Path, Path | None] | None = None,
) -> Iterator[Path]:
    """Yield a temporary folder, whose files move to `path` if the block succeeds, by the rules of `io.replacing`.

    Args:
        overwrite: whether an earlier result may be replaced.
        inputs: the files that the result is made from, none of which it may replace.
        along: other folders that change in the same step, each with the folder of its new result, or None.
    """
    path, inputs = expanded(path), list(inputs)
    require_replaceable(path, overwrite=overwrite, inputs=inputs)
    with _staging(path, path.absolute()) as folder:
        yield folder
        if (folder / RECORD).exists():
            _dump(parse_record(folder / RECORD) | {FILES_KEY: files_below(folder)[:-1]}, folder / RECORD)
        if path.exists():
            require_replaceable(path, overwrite=overwrite)  # another run may have finished meanwhile
            replace_results({path: folder, **(along or {})}, Inputs(inputs))
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            folder.rename(path)


def _plain(value: Any) -> Any:
    """The value in JSON's own types. NaN and infinity, which it lacks, become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _dump(record: Mapping[str, Any], path: Path) -> None:
    text = json.dumps(_plain(record), indent=2, allow_nan=False)
    with atomic_file(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def write_record(folder: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write result.json. Arrays become lists."""
    _dump({"format": kind, "format_version": version, **content}, Path(folder) / RECORD)


def read_record(folder: PathLike, kind: str, version: int, others: Mapping[str, int] | None = None) -> dict[str, Any]:
    """The content of result.json, if it is of this kind or one of the `others`, and no newer than that version."""
    path = expanded(folder) / RECORD
    if not path.is_file():
        cause = f"holds no {RECORD}, so it is not a finished result" if path.parent.is_dir() else "no such directory"
        raise InputError(f"{folder}: {cause}")
    record = parse_record(path)
    versions = {kind: version, **(others or {})}
    if str(record.get("format")) not in versions:
        needed = " or ".join(map(repr, versions))
        raise InputError(f"{path}: the result's format is {record.get('format')!r}, where {needed} is needed")
    found, version = record.get("format_version"), versions[record["format"]]
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: format_version must be a positive whole number, not {found!r}")
    if found > version:
        raise InputError(f"{path}: format version {found} is newer than {version}; upgrade lddmm_torch to read it")
    return record
