"""A registration in words and numbers."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import fmean
from typing import Any

from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.report.subject import Label, Registered

_MEANINGS = {
    "risk": "The estimated chance that the map is grossly wrong.",
    "best_agreement": "The correlation of the directions of the two images' edges. It is 0 by chance, and at most 1.",
    "motion": "The mean deformation, as a share of the image's width.",
    "reverse_disagreement": "How far apart stiff registrations in the two directions end, as a share of the width.",
    "rivalled_share": "The share of the subject in which a very different map matches as well.",
}


@dataclass(frozen=True)
class LabelRow:
    """What is known of one label."""

    label: Label
    dice: float | None
    volume: Any

    @property
    def reach(self) -> float:
        """From the mean volume to the top of its interval, as a share of the mean."""
        return self.volume.high / self.volume.mean - 1 if self.volume else 0.0


def label_rows(result: Registered) -> list[LabelRow]:
    dice, volumes = result.dice or {}, (result.spread.label_volumes if result.spread else None) or {}
    return [LabelRow(label, dice.get(label), volumes.get(label)) for label in sorted({*dice, *volumes})]


def has_descent(result: Registered) -> bool:
    """A linear transform has no energy and no string to show, and neither has one that another tool found."""
    return len(result.history.shrink) > 0


def input_names(result: Registered) -> dict[str, str]:
    inputs = {
        "Fixed": result.fixed,
        "Moving": result.moving,
        "Fixed labels": result.fixed_labels,
        "Moving labels": result.moving_labels,
    }
    return {role: image.name for role, image in inputs.items() if image is not None}


def facts(result: Registered) -> dict[str, str]:
    """The few figures to read first."""
    jacobian, spread, found = result.jacobian.array, result.spread, {}
    if result.dice:
        found["Mean Dice, with steering labels" if result.settings.label_weight else "Mean Dice"] = (
            f"{fmean(result.dice.values()):.3f}"
        )
    found |= {
        "Folded voxels": str(result.folded_voxels),
        "Jacobian": f"{jacobian.min():.3g} to {jacobian.max():.3g}",
    }
    if result.settings.is_linear:
        found["Transform"] = result.settings.transform
    elif has_descent(result):
        found["Method"] = result.settings.chosen_method
    if result.settings.is_linear or has_descent(result):
        found["Similarity"] = result.settings.chosen_similarity.upper()
    if result.settings.along:
        found["Along axis"] = result.choices.get("along", result.settings.along)
    if spread is not None:
        found |= {"Strings": str(spread.energies.shape[1]), "Noise": f"{spread.noise:.3g} {length_unit(result.fixed)}"}
        if spread.effective_sample_size is not None:
            found["Effective sample size"] = f"{spread.effective_sample_size:.1f}"
    return found


def explained_figures(result: Registered) -> list[tuple[float, str]]:
    figures = result.verdict.figures if result.verdict else {}
    return [(figures[name], meaning) for name, meaning in _MEANINGS.items() if name in figures]
