"""Text files, however they were saved."""

from __future__ import annotations

import json
import re
import warnings
from pathlib import Path

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.refusals import existing_file, naming

TEXT_LIMIT = 256 << 20
SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
_ARCHIVES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # how they begin, whatever they are called


def read_text(path: Path, *, limit: int = TEXT_LIMIT) -> str:
    """The file's text, with no byte-order mark and with \\n between lines."""
    from bs4 import UnicodeDammit

    with naming(path, "text"):
        raw = existing_file(path, limit=limit).read_bytes()
    if raw.startswith(_ARCHIVES):
        raise InputError(f"{path}: a spreadsheet or an archive, not a text file; save the sheet as CSV")
    # The first that fits is taken. A statistical detector reads some short tables of numbers as UTF-16.
    decoded = UnicodeDammit(raw, user_encodings=[json.detect_encoding(raw), "windows-1252", "latin-1"])
    text = (decoded.unicode_markup or "").lstrip("\ufeff").rstrip("\x1a\0")
    if re.search(r"[\0-\x08]", text):
        raise InputError(f"{path}: not a text file")
    if decoded.original_encoding in ("windows-1252", "latin-1"):
        message = f"{path}: not UTF-8, so read as Windows-1252; save it as UTF-8 if letters come out wrong"
        warnings.warn(message, InputWarning, stacklevel=1)
    # Beside \n, a lone \r is litter inside a row, as 3D Slicer leaves it.
    text = text.replace("\r", "" if "\n" in text else "\n")
    return re.sub(r"\A\s*```\w*|```\s*\Z", "", text)  # pasted from Markdown
