"""Fast gzip, outside the interpreter's lock."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import BufferedIOBase, BytesIO
from pathlib import Path

import numpy as np
from isal import igzip, isal_zlib

from lddmm_torch.futures import on_threads

CHUNK_BYTES = 1 << 21
WRITING_THREADS = min(os.cpu_count() or 1, 4)
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"  # no name and no date, so that bytes repeat
_LAST_BLOCK = b"\x03\x00"


@contextmanager
def through_memory(path: Path) -> Iterator[BytesIO]:
    """A stream whose bytes go to `path`. Given a real file, NumPy and Pillow may not notice that the disk is full."""
    stream = BytesIO()
    yield stream
    path.write_bytes(stream.getvalue())


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP_HEADER[:2]


def open_bytes(path: Path) -> BufferedIOBase:
    """The file's content, decompressed if it is gzip, whatever its name says."""
    return igzip.IGzipFile(path, "rb") if is_gzip(path) else path.open("rb")


def _chunks(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for array in arrays:
        raw = array.reshape(-1, order="F").view(np.uint8)
        yield from (raw[start : start + CHUNK_BYTES] for start in range(0, len(raw), CHUNK_BYTES))


def _deflate(chunk: np.ndarray) -> tuple[bytes, int, int]:
    compressor = isal_zlib.compressobj(1, isal_zlib.DEFLATED, -15)
    packed = compressor.compress(chunk.data) + compressor.flush(isal_zlib.Z_FULL_FLUSH)
    return packed, isal_zlib.crc32(chunk.data), len(chunk)


def write_arrays(arrays: Iterable[np.ndarray], path: Path, *, compress: bool) -> None:
    """Write Fortran-contiguous arrays one after another.

    Chunks are deflated independently but form one gzip member, because some viewers read only the first.
    """
    with path.open("wb") as file:
        if not compress:
            file.writelines(chunk.data for chunk in _chunks(arrays))
            return
        file.write(_GZIP_HEADER)
        checksum = size = 0
        for packed, chunk_checksum, length in on_threads(_deflate, _chunks(arrays), WRITING_THREADS):
            file.write(packed)
            checksum, size = isal_zlib.crc32_combine(checksum, chunk_checksum, length), size + length
        file.write(_LAST_BLOCK + struct.pack("<II", checksum, size & 0xFFFFFFFF))
