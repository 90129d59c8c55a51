"""YAML files to and from frozen dataclasses. Nothing in a file is ever run."""

from __future__ import annotations

import dataclasses
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import msgspec.inspect as types

from lddmm_torch.errors import InputError
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import PathLike, suggestion

T = TypeVar("T")


def read_config(path: PathLike, schema: type[T], defaults: T | None = None) -> T:
    """The dataclass that a YAML file describes. What it leaves out comes from `defaults`, else from the schema."""
    from lddmm_torch.io.text.yaml import read_yaml

    return from_mapping(read_yaml(Path(path)), schema, defaults, str(path))


def from_mapping(mapping: Any, schema: type[T], defaults: T | None = None, name: str = "configuration") -> T:
    """Check and convert nested mappings. Nested dataclasses merge with `defaults` key by key."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"{name}: expected `key: value` lines, not {type(mapping).__name__}")
    mapping, newest = _plain(mapping), _version(schema)
    for key in [key for key in mapping if folded(key) == "version"]:
        version = mapping.pop(key)
        if not str(version).isdecimal() or int(version) < 1:
            raise InputError(f"{name}: version must be a positive whole number, not {version!r}")
        if int(version) > newest:
            raise InputError(f"{name}: version {version} is newer than {newest}; upgrade lddmm_torch to read it")
    try:
        merged = _checked(mapping, types.type_info(schema), _plain(defaults), "")
        return msgspec.convert(merged, schema, strict=False, dec_hook=lambda kind, value: kind(value))
    except (msgspec.ValidationError, InputError) as error:
        cause, _, where = str(error).partition(" - at `$.")
        raise InputError(f"{name}: {where.rstrip('`') + ': ' if where else ''}{cause}") from None


def write_config(value: Any, path: PathLike) -> None:
    """Write a dataclass as YAML that `read_config` reads back equal."""
    from lddmm_torch.io.text.yaml import write_yaml

    with atomic_file(path) as temporary:
        write_yaml({"version": _version(type(value)), **_plain(value)}, temporary)


def _version(schema: type) -> int:
    """Each schema has its own, so that a change to one does not make the files of another look new."""
    return getattr(schema, "config_version", 1)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def folded(word: object) -> str:
    return re.sub(r"[-\s]", "_", str(word).strip().lower())


def _checked(value: Any, kind: types.Type, default: Any, where: str) -> Any:
    """The value with the schema's own spelling of keys and choices, and the defaults filled in."""
    options = kind.types if isinstance(kind, types.UnionType) else (kind,)
    options = tuple(option.type if isinstance(option, types.Metadata) else option for option in options)
    choices = {folded(c): c for option in options if isinstance(option, types.LiteralType) for c in option.values}
    if isinstance(value, float) and not math.isfinite(value):
        if str(value) in choices:  # a schema that allows NaN lists "nan" as a choice
            return str(value)
        raise InputError(f"{where}: must be finite, not NaN or infinite")
    for option in options:
        if isinstance(value, dict) and isinstance(option, types.DataclassType):
            return _checked_fields(value, option, default if isinstance(default, dict) else {}, where)
        if isinstance(value, list) and isinstance(option, types.CollectionType):
            return [_checked(item, option.item_type, None, f"{where}[{i}]") for i, item in enumerate(value)]
    if not isinstance(value, str) or any(isinstance(option, types.StrType | types.AnyType) for option in options):
        return value
    if folded(value) in choices:
        return choices[folded(value)]
    if any(isinstance(option, types.BoolType) for option in options):
        return {"yes": True, "on": True, "no": False, "off": False}.get(folded(value), value)
    if any(isinstance(option, types.FloatType | types.IntType) for option in options):
        if re.fullmatch(r"[-+]?\d+,\d+", value):
            raise InputError(f"{where}: {value!r} is ambiguous; write a decimal point, or a list in [brackets]")
        if folded(value).lstrip("+_") in ("nan", "inf", "infinity"):
            return _checked(math.nan, kind, None, where)
    elif choices:
        raise InputError(f"{where}: unknown value {value!r}; {suggestion(value, map(str, choices.values()))}")
    return value


def _checked_fields(mapping: dict, kind: types.DataclassType, defaults: dict, where: str) -> dict:
    fields = {folded(field.name): field for field in kind.fields}
    given: dict[str, Any] = {}
    for key, value in mapping.items():
        place = f"{where}.{key}" if where else str(key)
        field = fields.get(folded(key))
        if field is None:
            raise InputError(f"unknown key {place!r}; {suggestion(str(key), (field.name for field in kind.fields))}")
        if field.name in given:
            raise InputError(f"the key {place!r} is given twice")
        own_default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        given[field.name] = _checked(value, field.type, defaults.get(field.name, _plain(own_default)), place)
    return defaults | given
