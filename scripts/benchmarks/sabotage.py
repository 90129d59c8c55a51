"""Three ways to make a case go wrong, and how its result is then classed.

A result is classed by its labels or landmarks, which the verdict never sees, against the default's on that case.
So the default itself is wrong only if its Dice is very low.

- Grossly wrong: the partner is from another family; or the landmark error is above 8 mm or pixels and above twice the
  default's; or the Dice is under 0.3, or under 0.75 of the default's.
- Right: otherwise, if the error is at most 25% above the default's, or the Dice at most 0.05 below.
- Between: the rest.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from cases import Case, family, is_picture

from lddmm_torch import RegistrationResult
from lddmm_torch.geometry.grid import homogeneous

CLASSES = "right", "between", "grossly wrong"
TURNS = 90, 180, 45, -120
LARGE_ERROR, SMALL_DICE = 8.0, 0.3


def true_class(case: Case, accuracy: float, default: float) -> str:
    if "fixed_labels" in case:
        wrong, right = accuracy < max(SMALL_DICE, 0.75 * default), accuracy >= default - 0.05
    else:
        wrong, right = accuracy > max(LARGE_ERROR, 2 * default), accuracy <= 1.25 * default
    return "grossly wrong" if wrong else "right" if right else "between"


def turned(result: RegistrationResult, degrees: float) -> np.ndarray:
    """The result's affine part after a turn about the fixed image's centre, in the world's first two axes."""
    grid, cos, sin = result.fixed.grid, np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.eye(grid.ndim)
    turn[:2, :2] = [[cos, -sin], [sin, cos]]
    return result.affine.matrix @ homogeneous(turn, grid.centre - turn @ grid.centre)


def stranger(name: str, cases: dict[str, Case]) -> str | None:
    """A case of the same dimension that shows another organ, since two families of brains do match."""
    organs = dict.fromkeys(("oasis", "ibsr", "dkt", "fetal", "hippocampus", "head", "neck"), "head")
    organs |= {"copd": "lung", "liver": "abdomen"}

    def organ(case: str) -> str:
        word = family(case).split("-")[0]
        return organs.get(word, word)

    is_flat = is_picture(cases[name]["fixed"])
    others = [n for n, case in cases.items() if organ(n) != organ(name) and is_picture(case["fixed"]) == is_flat]
    return others[list(cases).index(name) % len(others)] if others else None


def sabotaged(name: str, cases: dict[str, Case], default: RegistrationResult) -> Iterator[tuple[str, dict[str, Any]]]:
    """What is done, and the settings or the `moving` image that it changes."""
    yield "wrong pose", {"init": turned(default, TURNS[list(cases).index(name) % len(TURNS)])}
    yield "no search", {"choose_kernel": False} if cases[name]["init"] == "none" else {"init": "none"}
    if partner := stranger(name, cases):
        yield "other partner", {"moving": cases[partner]["moving"]}
