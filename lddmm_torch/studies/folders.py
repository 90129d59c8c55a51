"""The folder of a study: who may write to it, and what in it is finished."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lddmm_torch.errors import InputError
from lddmm_torch.io.output import RECORD, read_record, result_directory

VERSION = 1
WORK = ".study"


@contextmanager
def study_folder(path: Path, kind: str, *, overwrite: bool) -> Iterator[Path]:
    """Yield the absolute folder, locked against a second run. The system frees the lock of a run that is killed."""
    folder = path.expanduser().absolute()
    if (folder / RECORD).exists() and not overwrite:
        try:
            read_record(path, kind, VERSION)
        except InputError as error:
            raise InputError(f"{error}; or pass --overwrite to replace it") from None
    fresh = not folder.exists()
    try:
        (folder / WORK).mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / WORK / "lock")
        with suppress(NotImplementedError):  # some cluster file systems have no locks
            lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{path}: another run is writing to it") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
    try:
        yield folder
    except InputError:
        if fresh and [entry.name for entry in folder.iterdir()] == [WORK]:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    finally:
        lock.release()


def require_shared(study: Path) -> None:
    """A worker that cannot see the folder would write to a disk of its own."""
    if not (study / WORK).is_dir():
        raise InputError(f"{study}: a worker cannot see it; all machines need one file system, under the same paths")


def finished(folder: Path, kind: str, version: int, fingerprint: str) -> dict[str, Any] | None:
    """The record of the result in the folder, if it was made from this and still has all of its files."""
    try:
        record = read_record(folder, kind, version)
        whole = record["fingerprint"] == fingerprint and all((folder / n).is_file() for n in record["written_files"])
    except (InputError, KeyError, TypeError):
        return None
    return record if whole else None


def discard(folder: Path) -> None:
    """Remove the files of a result, and the folders that this empties. Other files stay."""
    if (folder / RECORD).is_file():
        with result_directory(folder, overwrite=True):
            pass
        for emptied in folder / "state", folder / "mean_velocity", folder:
            with suppress(OSError):
                emptied.rmdir()


def sweep(folder: Path) -> None:
    """Remove what killed writers have left in a folder and in those inside it."""
    for depth in "", "*/":
        for purpose in "partial", "replaced":
            for litter in list(folder.glob(f"{depth}.{purpose}-{'[0-9a-f]' * 8}")):
                shutil.rmtree(litter, ignore_errors=True)
