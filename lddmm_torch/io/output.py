"""Writing files and result folders so that they appear whole or not at all."""

from __future__ import annotations

import json
import math
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.refusals import PathLike, existing_file, naming

RECORD = "result.json"
_FILES_KEY = "written_files"
_ADDED_LATER = ("report.html",)  # describes the result beside it, so it must not outlive it


def _hidden_name(purpose: str) -> str:
    return f".{purpose}-{os.urandom(4).hex()}"


@contextmanager
def _staging(target: Path, start: Path) -> Iterator[Path]:
    """A hidden folder in the nearest one that exists, from where a rename reaches the target."""
    try:
        home = next(folder for folder in (start, *start.parents) if folder.exists())
        if not home.is_dir():
            raise InputError(f"{target}: cannot be written, because {home} is a file")
        folder = home / _hidden_name("partial")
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


def refuse_existing(path: PathLike, *, overwrite: bool) -> None:
    if not overwrite and Path(path).expanduser().exists():
        raise InputError(f"{path}: already exists; pass --overwrite to replace it")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path of the same name, which replaces `path` if the block succeeds."""
    path = Path(path).expanduser()
    with _staging(path, path.absolute().parent) as folder:
        if path.is_dir():
            raise InputError(f"{path}: is a directory, not a file")
        yield folder / path.name
        path.parent.mkdir(parents=True, exist_ok=True)
        (folder / path.name).replace(path)


@contextmanager
def result_directory(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary folder, whose files move to `path` if the block succeeds, result.json last.

    With `overwrite` they replace all files of the earlier result. Other files in `path` stay.
    """
    path = Path(path).expanduser()
    with _staging(path, path.absolute()) as folder:
        _refuse_earlier_result(path, overwrite)
        yield folder
        names = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
        if RECORD in names:
            names.remove(RECORD)
            _dump(_parse(folder / RECORD) | {_FILES_KEY: names}, folder / RECORD)
            names = [*names, RECORD]
        if path.exists():
            _refuse_earlier_result(path, overwrite)  # another run may have finished meanwhile
            _publish(folder, names, path, overwrite)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            folder.rename(path)


def _refuse_earlier_result(path: Path, overwrite: bool) -> None:
    if not overwrite and (path / RECORD).exists():
        raise InputError(f"{path}: already holds a result; pass --overwrite to replace it")


def _earlier_files(path: Path) -> list[str]:
    """The files that the result in `path` lists as its own, and that really lie there."""
    try:
        listed = [*_parse(path / RECORD)[_FILES_KEY], *_ADDED_LATER]
        return [name for name in listed if (path / name).parent.resolve().is_relative_to(path.resolve())]
    except (InputError, KeyError, TypeError):
        return []


def _publish(folder: Path, names: list[str], path: Path, overwrite: bool) -> None:
    """Swap files by renaming alone, which needs no space and can be undone."""
    retired = path / _hidden_name("replaced")
    old = [name for name in dict.fromkeys([RECORD, *_earlier_files(path), *names]) if (path / name).is_file()]
    if not overwrite:  # files of the user's that happen to have a result's names
        retired = path / _hidden_name("kept")[1:]
    moves = [(path / name, retired / name) for name in old] + [(folder / name, path / name) for name in names]
    started = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            started.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(started):
            if not source.exists():
                target.replace(source)
        shutil.rmtree(retired, ignore_errors=True)
        raise
    if overwrite:
        shutil.rmtree(retired, ignore_errors=True)
    elif old:
        warnings.warn(f"{path}: moved {', '.join(old)} out of the way, to {retired}", InputWarning, stacklevel=1)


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


def _parse(path: Path) -> dict[str, Any]:
    with naming(path, "JSON"):
        record = json.loads(existing_file(path, limit=256 << 20).read_bytes())
    if not isinstance(record, dict):
        raise InputError(f"{path}: not the record of a result")
    return record


def write_record(folder: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write result.json. Arrays become lists."""
    _dump({"format": kind, "format_version": version, **content}, Path(folder) / RECORD)


def read_record(folder: PathLike, kind: str, version: int) -> dict[str, Any]:
    """The content of result.json, if it is of this kind and no newer than this version."""
    path = Path(folder).expanduser() / RECORD
    if not path.is_file():
        cause = f"holds no {RECORD}, so it is not a finished result" if path.parent.is_dir() else "no such directory"
        raise InputError(f"{folder}: {cause}")
    record = _parse(path)
    if record.get("format") != kind:
        raise InputError(f"{path}: the result's format is {record.get('format')!r}, where {kind!r} is needed")
    found = record.get("format_version")
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: format_version must be a positive whole number, not {found!r}")
    if found > version:
        raise InputError(f"{path}: format version {found} is newer than {version}; upgrade lddmm_torch to read it")
    return record
