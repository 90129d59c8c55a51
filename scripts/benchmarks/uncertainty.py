"""Whether the uncertainty points at the true error, beside two cheap guesses.

    python scripts/benchmarks/uncertainty.py CASE...

Each CASE is a folder with fixed, moving, mask and truth (.nii.gz); truth holds the true displacement in LPS.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage, stats

from lddmm_torch import Registration, RegistrationResult, read_image


def skill(guess: np.ndarray, error: np.ndarray) -> dict[str, float]:
    worst = error > np.quantile(error, 0.9)
    auroc = stats.mannwhitneyu(guess[worst], guess[~worst]).statistic / (worst.sum() * (~worst).sum())
    return {"rank_correlation": float(stats.spearmanr(guess, error).statistic), "auroc": float(auroc)}


def run(case: Path, strings: int = 8) -> dict[str, object]:
    fixed, moving, mask, truth = (read_image(case / f"{name}.nii.gz") for name in ("fixed", "moving", "mask", "truth"))

    def sampled(values: np.ndarray) -> np.ndarray:
        return values[mask.array > 0][::7]

    def errors(result: RegistrationResult) -> np.ndarray:
        return np.linalg.norm(sampled(result.displacement.array) * [-1, -1, 1] - sampled(truth.array), axis=-1)

    plain = errors(Registration(init="none")(fixed, moving))
    result = Registration(init="none", strings=strings)(fixed, moving)
    error, spread = errors(result), sampled(result.uncertainty.array)
    return {
        "error_without_noise": float(plain.mean()),
        "error_of_mean_string": float(error.mean()),
        "spread_over_error": float(np.sqrt(np.mean(spread**2) / np.mean(error**2))),
        "strings": skill(spread, error),
        "strings, against the error without noise": skill(spread, plain),
        "inverse gradient": skill(-sampled(ndimage.gaussian_gradient_magnitude(fixed.array, 1.0)), error),
        "local residual": skill(sampled(ndimage.gaussian_filter((result.warped.array - fixed.array) ** 2, 2.0)), error),
    }


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        print(json.dumps({folder.name: run(folder)}), flush=True)
