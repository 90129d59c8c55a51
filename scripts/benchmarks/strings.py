"""Whether the strings' spread points at the true error, on a real volume under a known deformation."""

import numpy as np
from cases import Case
from known_warps import random_field, warped
from scipy import stats
from true_errors import auroc

from lddmm_torch import Grid, Image, Registration, read_image

SCALES, NOISE, SHADING, STRINGS = [(14, 2.5), (5, 0.9)], 0.03, [(30, 0.1)], 8


def run(case: Case, device: str) -> dict[str, dict[str, float]]:
    """Under the default's kernel, and under the fixed one of the settings."""
    random, image = np.random.default_rng(0), read_image(case["fixed"]).array.astype(np.float32)
    image /= np.percentile(image[image > 0], 99)
    bent, field = warped(image, SCALES, random)
    grid, inside = Grid(image.shape, np.eye(image.ndim + 1)), bent > 0.05
    shaded = bent * (1 + random_field(random, image.shape, SHADING))
    pair = [Image(x + NOISE * random.standard_normal(x.shape, np.float32), grid) for x in (shaded, image)]
    rows = {}
    for name, chosen in ("default", True), ("fixed kernel", False):
        result = Registration(init="none", strings=STRINGS, choose_kernel=chosen, device=device)(*pair)
        errors = np.linalg.norm(result.displacement.array[inside] - field[:, inside].T, axis=-1)[::7]
        spread = result.uncertainty.array[inside][::7]
        rows[name] = {
            "mean_error": float(errors.mean()),
            "99th_percentile_of_error": float(np.quantile(errors, 0.99)),
            "rank_correlation": float(stats.spearmanr(spread, errors).statistic),
            "auroc_of_worst_tenth": auroc(spread, errors > np.quantile(errors, 0.9)),
            "spread_over_error": float(np.sqrt(np.mean(spread**2) / np.mean(errors**2))),
        }
    return rows
