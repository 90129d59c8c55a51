"""YAML 1.2 as plain values, within limits: `1e-3` is a number, `010` is ten, and `no` is a word."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.constructor import ConstructorError, DuplicateKeyError

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.text.decoding import read_text

SIZE_LIMIT = 1 << 20
DEPTH_LIMIT = 20
VALUE_LIMIT = 100_000  # counted after aliases are expanded


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth, yaml.representer.sort_base_mapping_type_on_output = DEPTH_LIMIT, False
    yaml.allow_unicode = False  # or it writes some characters that it reads as line breaks
    return yaml


def _depths(value: Any, depth: int = 1) -> Iterator[int]:
    """One for each value, with aliases expanded."""
    yield depth
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _depths(item, depth + 1)


def _cause(error: YAMLError) -> str:
    problem, mark = str(getattr(error, "problem", error)).splitlines()[0], getattr(error, "problem_mark", None)
    if isinstance(error, MaxDepthExceededError):
        problem = f"nested more than {DEPTH_LIMIT} deep"
    elif isinstance(error, DuplicateKeyError) and (key := re.search(r'key "(.*?)"', problem)):
        problem = f"the key {key[1]!r} is given twice"
    elif isinstance(error, ConstructorError) and "tag" in problem:
        problem = f"tags are not allowed ({problem})"
    else:
        problem = "indent with spaces, not tabs" if r"'\t'" in problem else f"not valid YAML ({problem})"
    return f"line {mark.line + 1}: {problem}" if mark else problem


def read_yaml(path: Path) -> Any:
    """The file's one document; an empty mapping if it has none."""
    text = "" if path.is_file() and path.stat().st_size == 0 else read_text(path, limit=SIZE_LIMIT)
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")  # pasted from a document
    text = re.sub(r"(?m)(?<=:)\t+|\t+(?=#|$)", " ", text)  # YAML allows these tabs, but its parser does not
    try:
        document = _yaml().load(text)
    except YAMLError as error:
        raise InputError(f"{path}: {_cause(error)}") from None
    except (ValueError, TypeError, LookupError) as error:  # such as a date that does not exist
        raise InputError(f"{path}: not valid YAML ({error})") from None
    if document is None:
        warnings.warn(f"{path}: holds no settings, so it changes nothing", InputWarning, stacklevel=1)
    if any(depth > DEPTH_LIMIT or count > VALUE_LIMIT for count, depth in enumerate(_depths(document), 1)):
        raise InputError(f"{path}: expands to more than {VALUE_LIMIT} values, or nests more than {DEPTH_LIMIT} deep")
    return {} if document is None else document


def write_yaml(value: Any, path: Path) -> None:
    _yaml().dump(value, path)
