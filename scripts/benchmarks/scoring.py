"""Scores of a displacement field on a case, by SimpleITK and NumPy alone, so that every tool is judged alike."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk


def jacobian(field: sitk.Image) -> np.ndarray:
    """det(I + Du) by central differences. ITK's own filter ignores the image's orientation."""
    steps = np.reshape(field.GetDirection(), (3, 3)) * field.GetSpacing()
    vectors = sitk.GetArrayViewFromImage(field)
    x, y, z = (np.gradient(vectors, axis=2 - axis).astype(np.float32) + np.float32(steps[:, axis]) for axis in range(3))
    return np.einsum("...i,...i", x, np.cross(y, z)) / np.linalg.det(steps)


def overlap(fixed: np.ndarray, warped: np.ndarray, moving: np.ndarray) -> float:
    """The mean Dice of the labels that both subjects have."""
    labelled = (fixed > 0) | (warped > 0)
    a, b = fixed[labelled], warped[labelled]
    shared = np.intersect1d(a, moving[moving > 0])
    return float(np.mean([2 * ((a == n) & (b == n)).sum() / ((a == n).sum() + (b == n).sum()) for n in shared]))


def score(case: dict[str, Path], warp: Path) -> dict[str, float]:
    field = sitk.ReadImage(warp, sitk.sitkVectorFloat64)
    ratio = jacobian(field)
    transform = sitk.DisplacementFieldTransform(field)
    found: dict[str, float] = {"folded": int(np.count_nonzero(ratio <= 0))}
    if "fixed_labels" in case:
        fixed, moving = (sitk.ReadImage(case[f"{role}_labels"], sitk.sitkInt32) for role in ("fixed", "moving"))
        warped = sitk.Resample(moving, fixed, transform, sitk.sitkNearestNeighbor)
        found["dice"] = overlap(*map(sitk.GetArrayViewFromImage, (fixed, warped, moving)))
    if "fixed_points" in case:  # elastix files of LPS points
        starts, ends = (np.loadtxt(case[f"{role}_points"], skiprows=2) for role in ("fixed", "moving"))
        found["error_mm"] = float(
            np.linalg.norm(list(map(transform.TransformPoint, starts.tolist())) - ends, axis=1).mean()
        )
    region = case.get("fixed_mask") or case.get("fixed_labels")
    inside = ratio[sitk.GetArrayFromImage(sitk.ReadImage(region)) > 0] if region else ratio
    return found | {"sd_log_jacobian": float(np.log(np.maximum(inside, 1e-3)).std())}
