"""From the figures of a registration to its verdict. docs/troubleshooting.md has a section for each reason."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict

from lddmm_torch import constants
from lddmm_torch.images.results.verdict import Grade, Verdict
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.images.uncertainty.error_model import risk
from lddmm_torch.images.uncertainty.figures import Figures

GIVE_POINTS = "Give a few pairs of points with --fixed-points and --moving-points."
SEARCH = "Use --init affine."
CHECK_ORDER = "Check that the transform was made for these two images, in this order."
BY_RISK = "The edges of the two images agree", "The images agree"
"""How the reasons begin that the risk alone gives."""


def no_overlap(overlap: float, remedy: str) -> Verdict | None:
    """The one failure that is known before the descent."""
    if overlap >= constants.LEAST_OVERLAP:
        return None
    return Verdict("failed", [f"The moving image does not overlap the fixed one. {remedy}"], {"overlap": overlap})


def judge(
    figures: Figures, start: Start, remedy: str, findings: Sequence[str] = (), point_miss: float | None = None
) -> Verdict:
    """The most telling reason comes first.

    Args:
        remedy: for a wrong pose.
        findings: reasons that the figures do not hold.
        point_miss: the median distance between guiding points, in multiples of the error that they were given.
    """
    chance = risk(figures)
    numbers = asdict(figures) | {"risk": chance} | ({} if point_miss is None else {"point_miss": point_miss})
    grade, reasons = grade_of(chance, figures.best_agreement, figures.edge_score), [*findings]
    if start.is_mirrored:
        reasons.append("A mirror image of the moving image matches better. Flip it, since no map without folds can.")
    elif start.is_rivalled and grade != "failed" and figures.edge_agreement < constants.CONVINCING_AGREEMENT:
        reasons.append(f"Another pose matches about as well as the one that was taken. {GIVE_POINTS}")
    if point_miss is not None and point_miss > constants.MISSED_POINTS:
        reasons.insert(
            0, f"The given points are missed by {point_miss:.0f} times their error. Check their order and frame."
        )
    if grade == "failed":
        reasons.append(
            "The edges of the two images agree no better than by chance. "
            "Check that both show the same thing, and that no mask is inverted."
        )
    elif grade == "doubtful":
        reasons.append(_likely_cause(figures, remedy))
    # Points can match what the images cannot, so only the images' word is against such a result.
    if reasons and (grade == "good" or point_miss is not None):
        grade = "doubtful"
    return Verdict(grade, reasons, {name: round(value, 4) for name, value in numbers.items()})


def grade_of(chance: float, agreement: float, score: float) -> Grade:
    """By the risk and the test against chance alone.

    A small image can reach a high agreement by chance. If its score does not rule that out, less risk is allowed.
    """
    is_clear = score >= constants.CLEAR_SCORE
    doubtful, failing = (
        (constants.DOUBTFUL_RISK, constants.FAILING_RISK) if is_clear else (0.5, constants.DOUBTFUL_RISK)
    )
    if chance > failing or agreement < constants.CHANCE_AGREEMENT:
        return "failed"
    return "doubtful" if chance > doubtful else "good"


def _likely_cause(figures: Figures, remedy: str) -> str:
    if max(figures.scale, 1 / figures.scale, figures.anisotropy) > constants.PLAUSIBLE_STRETCH:
        return (
            f"The images agree little, and the start scales lengths by {figures.scale:.2f}, one direction "
            f"{figures.anisotropy:.1f} times as much as another. Check the voxel sizes in the headers."
        )
    return f"The images agree too little for so much deformation, so the pose may be wrong. {remedy}"


def missed_motion(figures: Figures, remedy: str) -> list[str]:
    """Of a map that deforms: whether the default's stiff one is a rival in part of the subject."""
    is_witness = figures.trusts_stiff_map and figures.reverse_edge_agreement > constants.CONVINCING_AGREEMENT
    if not is_witness or figures.rivalled_share <= constants.RIVALLED_SHARE:
        return []
    where = f"In {figures.rivalled_share:.0%} of the subject"
    return [f"{where} a very different map matches as well, so large motion may have been missed. {remedy}"]
