"""The folder of a study: who may write to it, and what in it is finished."""

from __future__ import annotations

import os
import shutil
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.integrity import is_whole
from lddmm_torch.io.output import expanded, read_record
from lddmm_torch.io.replacing import FILES_KEY, RECORD, REPORT, parse_record
from lddmm_torch.io.transforms.results import STUDY_VERSION, SUMMARY

VERSION = STUDY_VERSION
WORK = ".study"
TABLE, PAGE = SUMMARY, "index.html"
_MADE_FROM_THE_REST = TABLE, PAGE, REPORT
_NFS_SECONDS = 70  # by default, NFS trusts what it knows of a folder for up to a minute


@contextmanager
def study_folder(path: Path, kind: str, *, overwrite: bool) -> Iterator[Path]:
    """Yield the absolute folder, locked against a second run. The system frees the lock of a run that is killed."""
    folder = expanded(path).absolute()
    if (folder / RECORD).exists() and not overwrite and not ((folder / WORK).is_dir() and record_is_damaged(folder)):
        try:
            read_record(path, kind, VERSION)
        except InputError as error:
            raise InputError(f"{error}; or pass --overwrite to replace it") from None
    fresh = not folder.exists()
    try:
        (folder / WORK).mkdir(parents=True, exist_ok=True)
        (folder / WORK / "lock").touch()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
    with _locked(folder / WORK / "lock", path):
        try:
            yield folder
        except InputError:
            if fresh and [entry.name for entry in folder.iterdir()] == [WORK]:
                shutil.rmtree(folder, ignore_errors=True)
            raise


@contextmanager
def _locked(file: Path, study: Path) -> Iterator[None]:
    lock = FileLock(file, fallback_to_soft=False)  # a soft lock would outlive a run that is killed
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{study}: another run is writing to it, and holds the lock {file}") from None
    except (OSError, NotImplementedError) as error:  # some cluster file systems have no locks
        message = f"{file}: cannot be locked ({error}); take care that no other run writes to {study}"
        warnings.warn(message, InputWarning, stacklevel=1)
    try:
        yield
    finally:
        lock.release()


def require_shared(study: Path) -> None:
    """A worker that cannot see the folder would write to a disk of its own."""
    if not (study / WORK).is_dir():
        raise InputError(f"{study}: a worker cannot see it; all machines need one file system, under the same paths")


def await_file(path: Path) -> Path:
    """A file that a worker has written. NFS may remember it as absent, until the folders above it are listed."""
    deadline = time.monotonic() + _NFS_SECONDS
    while not path.exists() and time.monotonic() < deadline:
        for folder in path.parents[:3][::-1]:
            with suppress(OSError):
                os.listdir(folder)  # noqa: PTH208
        time.sleep(0.1)
    return path


def record_is_damaged(folder: Path) -> bool:
    try:
        parse_record(folder / RECORD)
    except InputError:
        return True
    return False


def finished(folder: Path, kind: str, version: int, fingerprints: Collection[str]) -> dict[str, Any] | None:
    """The record of the result in the folder, if it has one of these fingerprints and its files are whole."""
    try:
        record = read_record(folder, kind, version)
        needed = (folder / name for name in record[FILES_KEY] if name not in _MADE_FROM_THE_REST)
        return record if record["fingerprint"] in fingerprints and all(map(is_whole, needed)) else None
    except (InputError, KeyError, TypeError):
        return None


def sweep(folder: Path) -> None:
    """Remove what killed writers have left in a folder and in those inside it, but no result without a successor."""
    for depth in "", "*/":
        for purpose in "partial", "replaced":
            for litter in list(folder.glob(f"{depth}.{purpose}-{'[0-9a-f]' * 8}")):
                if purpose == "partial" or (litter.parent / RECORD).exists():
                    shutil.rmtree(litter, ignore_errors=True)
