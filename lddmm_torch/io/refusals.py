"""Turning whatever goes wrong with a file into one line that names it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lddmm_torch.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def naming(name: object, expected: str) -> Iterator[None]:
    """Report any failure to parse as an InputError that starts with the name."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(name)):
            raise
        raise InputError(f"{name}: {error}") from None
    except (MemoryError, Warning):
        raise
    except (FileNotFoundError, PermissionError) as error:
        other = f" ({error.filename})" if error.filename and str(error.filename) != str(name) else ""
        raise InputError(f"{name}: {error.strerror or error}{other}") from None
    except Exception as error:  # the libraries behind the formats raise every kind of exception on a damaged file
        cause = " ".join(str(error).split())[-200:] or type(error).__name__
        raise InputError(f"{name}: truncated, damaged or not {expected} ({cause})") from error


def existing_file(path: PathLike, *, limit: int | None = None) -> Path:
    """The path of a file that holds something, and at most `limit` bytes."""
    path = Path(path).expanduser()
    with naming(path, "a file"):
        if not path.is_file():
            raise InputError("is a directory, not a file" if path.is_dir() else "no such file")
        size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    if limit is not None and size > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit >> 20} MiB for its kind")
    return path


def has_suffix(path: PathLike, *suffixes: str) -> bool:
    return Path(path).name.lower().endswith(suffixes)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a word that is not among the choices."""
    from difflib import get_close_matches

    known = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), known, n=1)
    return f"did you mean {known[close[0]]!r}?" if close else f"choose from {', '.join(known.values())}"
