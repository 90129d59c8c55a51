"""Units of length and time, as files spell them."""

import re
import warnings

from lddmm_torch.errors import InputWarning

_PREFIXES = {
    "": 1.0,
    "c": 1e-2,
    "m": 1e-3,
    "u": 1e-6,
    "n": 1e-9,
    "centi": 1e-2,
    "milli": 1e-3,
    "micro": 1e-6,
    "nano": 1e-9,
}
_MICRO = re.compile(r"\N{MICRO SIGN}|\N{GREEK SMALL LETTER MU}|\\u00b5")  # ImageJ writes the escape itself
_LENGTHS = {"m|met(?:er|re)s?": 1e3, "microns?": 1e-3, "inch(?:es)?": 25.4, "å|angstroms?": 1e-7}
_TIMES = {"s|sec(?:ond)?s?": 1.0, "min(?:ute)?s?": 60.0, "h|hrs?|hours?": 3600.0}


def _size(unit: str, known: dict[str, float]) -> float | None:
    unit = _MICRO.sub("u", unit.strip().lower())
    for name, size in known.items():
        if found := re.fullmatch(f"({'|'.join(_PREFIXES)})(?:{name})", unit):
            return _PREFIXES[found[1]] * size
    return None


def millimetres(unit: str) -> float | None:
    """The length of a unit, or None if it is not a known one."""
    return _size(unit, _LENGTHS)


def seconds(unit: str) -> float | None:
    return _size(unit, _TIMES)


def is_pixels(unit: str) -> bool:
    return bool(re.fullmatch(r"px|pix(els?)?|vox(els?)?", unit.strip().lower()))


def unit_size(unit: str, name: object, is_time: bool = False) -> float:
    """In millimetres or seconds. It is 1 for pixels, and with a warning for a unit that is not known."""
    size = 1.0 if is_pixels(unit) else (seconds if is_time else millimetres)(unit)
    if size is None:
        warnings.warn(f"{name}: the unit {unit!r} is not known, so it is not converted", InputWarning, stacklevel=1)
    return size or 1.0
