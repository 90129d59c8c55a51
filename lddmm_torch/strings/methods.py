"""The names of the string methods and steppers. Free of torch, so that settings and commands can check them at once."""

from typing import Literal, get_args

Method = Literal["beg", "zero-temperature", "finite-temperature", "em"]
METHODS: tuple[Method, ...] = get_args(Method)
FRESH_NOISE: tuple[Method, ...] = "finite-temperature", "em"
Optimiser = Literal["adam", "lbfgs", "gradient", "nesterov"]


def default_method(noise: object, strings: int | None) -> Method:
    """Zero temperature if noise or several strings are asked for, and otherwise Beg's method."""
    return "zero-temperature" if noise or (strings or 1) > 1 else "beg"
