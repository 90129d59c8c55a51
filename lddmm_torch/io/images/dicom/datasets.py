"""One DICOM file as pydicom's data set, with or without its preamble, and deflated or not."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from lddmm_torch.errors import InputError

DICOM = (".dcm", ".dicom", ".ima")
_PREAMBLE = 128
# Without a preamble a file begins with an early tag of the group 2 or 8, in either byte order.
_BARE = re.compile(rb"[\2\x08]\0[\0-\x20]\0|\0\x08\0[\0-\x20]")
_HEADER_LIMIT = 16 << 20
_PIXELS_END = 0x7FE00010


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_PREAMBLE + 4)
    return start[_PREAMBLE:] == b"DICM" or bool(_BARE.match(start))


@contextmanager
def discreetly(place: str) -> Iterator[None]:
    """Errors tell a file by its place. Its name, and what the library quotes from it, may be the patient's."""
    from pydicom.config import disable_value_validation

    try:
        with disable_value_validation():  # its warnings quote the values
            yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None
    except (MemoryError, Warning):
        raise
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.errno else "truncated or damaged"
        raise InputError(f"{place}{cause}") from None


def _inflated(packed: bytes, pixels: bool) -> Any:
    """No more is unpacked than the header asks for."""
    from pydicom.filereader import read_dataset
    from pydicom.pixels.utils import get_expected_length

    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    stream = BytesIO(start := inflater.decompress(packed, _HEADER_LIMIT))
    found = read_dataset(stream, False, True, stop_when=lambda tag, *_: tag.group >= _PIXELS_END >> 16)
    if stream.tell() >= _HEADER_LIMIT:
        raise InputError(f"its header unpacks to more than the limit of {_HEADER_LIMIT >> 20} MiB")
    if pixels and "Rows" in found:
        rest = start[stream.tell() :] + inflater.decompress(inflater.unconsumed_tail, get_expected_length(found) + 16)
        found.update(read_dataset(BytesIO(rest), False, True, stop_when=lambda tag, *_: tag > _PIXELS_END))
    return found


def read_dataset(path: Path, *, pixels: bool = False) -> Any:
    from pydicom import Dataset, dataset, filereader, uid

    with path.open("rb") as file:
        filereader.read_preamble(file, force=True)
        meta = dataset.FileMetaDataset(
            filereader.read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
        )
        if meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
            found: Dataset = _inflated(file.read(), pixels)
            found.file_meta, meta.TransferSyntaxUID = meta, uid.ExplicitVRLittleEndian
            return found
    found = filereader.dcmread(path, force=True, stop_before_pixels=not pixels)
    if not found.file_meta.get("TransferSyntaxUID"):
        is_implicit, is_little = found.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        found.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else explicit
    return found


def kind_of(found: Any) -> str:
    """Such as "CT Image Storage"; empty if the file ends before it says."""
    stated = found.get("SOPClassUID") or found.file_meta.get("MediaStorageSOPClassUID")
    return stated.name if stated else ""
