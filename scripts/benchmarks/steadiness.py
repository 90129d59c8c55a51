"""How far the default map and the layer's gradient move when only the images' last digits change."""

import statistics
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from cases import Case
from torch import Tensor
from torch.nn.functional import avg_pool2d

from lddmm_torch import Image, Registration, RegistrationLayer, read_image

NOISE, GAIN = 1e-6, 1.0001
STEP = 0.003  # of the central differences: longer ones are not linear, and shorter ones show float32's rounding
CHANGES = "images along the gradient", "a ramp of gain", "lambda", "weights"


def changed(image: Image, noise: float, gain: float, seed: int) -> Image:
    values = image.array.astype(np.float32) * np.float32(gain)
    return replace(
        image,
        array=values + noise * np.ptp(values) * np.random.default_rng(seed).standard_normal(values.shape, np.float32),
    )


def map_movement(case: Case, device: str) -> dict:
    """The mean distance in voxels, over the whole fixed grid, from the map of the unchanged images."""
    fixed, moving = read_image(case["fixed"]), read_image(case["moving"])
    registration = Registration(init=case["init"], keep_failed=True, device=device)
    first, *others = (
        registration(changed(fixed, noise, gain, 0), changed(moving, noise, 1, 1), fixed_mask=case.get("fixed_mask"))
        for noise, gain in ((0, 1), (NOISE, 1), (0, GAIN))
    )
    voxel = np.prod(first.fixed.grid.spacing) ** (1 / first.fixed.grid.ndim)
    gaps = (np.linalg.norm(other.displacement.array - first.displacement.array, axis=-1).mean() for other in others)
    return {name: float(gap / voxel) for name, gap in zip(("noise", "gain"), gaps, strict=True)} | {
        "status": first.convergence.status
    }


def layer_figures(fixed: Tensor, moving: Tensor) -> dict[str, float]:
    """The gradient's change under noise, and its errors against central differences, for mean |displacement|²."""
    layer, pair, ramp = RegistrationLayer(), torch.stack([fixed, moving]), torch.linspace(-1, 1, fixed.shape[-1])

    def loss(images: Tensor, of_lambda: Tensor, of_weights: Tensor) -> Tensor:
        parameters = {
            "log_lambda": layer.log_lambda + of_lambda,
            "log_weights": layer.log_weights + of_weights * torch.tensor([1.0, -1.0]),
        }
        return torch.func.functional_call(layer, parameters, tuple(images)).displacement.square().mean()

    def gradients(images: Tensor) -> tuple[Tensor, ...]:
        leaves = [x.requires_grad_() for x in (images.clone(), torch.zeros(()), torch.zeros(()))]
        return torch.autograd.grad(loss(*leaves), leaves)

    by_images, *by_parameters = gradients(pair)
    noisy = gradients(pair + NOISE * torch.randn_like(pair))[0]
    directions = torch.stack([by_images / by_images.abs().max(), torch.stack([fixed * ramp, 0 * moving])])
    found = torch.stack([*(directions * by_images).flatten(1).sum(1), *by_parameters])

    @torch.no_grad()
    def along(step: Tensor) -> Tensor:
        return loss(pair + torch.tensordot(step[:2], directions, 1), *step[2:])

    expected = torch.stack([along(step) - along(-step) for step in STEP * torch.eye(len(CHANGES))]) / (2 * STEP)
    misses = dict(zip(CHANGES, (found / expected - 1).abs().tolist(), strict=True))
    return {"noise": float((noisy - by_images).norm() / by_images.norm())} | misses


def blobs(seed: int) -> list[Tensor]:
    random, x = np.random.default_rng(seed), np.stack(np.mgrid[0:1:48j, 0:1:48j], -1)
    sums = (np.square(x - random.uniform(0.42, 0.58, 2)).sum(-1) / random.uniform(0.12, 0.18) ** 2 for _ in range(2))
    return [torch.tensor(np.exp(-each / 2), dtype=torch.float32)[None, None] for each in sums]


def half_slice(path: Path) -> Tensor:
    image = avg_pool2d(torch.tensor(read_image(path).array)[None, None], 2)
    return image / image.max()


def summary(rows: Sequence[dict]) -> dict[str, dict[str, float]]:
    columns = {key: [row[key] for row in rows] for key in rows[0] if key != "status"}
    return {key: {"median": statistics.median(values), "worst": max(values)} for key, values in columns.items()}


def run(data: Path, cases: dict[str, Case], device: str, count: int = 20) -> dict[str, dict]:
    torch.manual_seed(0)
    paths = sorted((data / "brain2d-neurite-oasis").glob("*/slice_norm.nii.gz"))
    pairs = list(pairwise(paths))[:count]
    with warnings.catch_warnings(action="ignore"):
        maps = {name: map_movement(case, device) for name, case in cases.items()}
        slices = [map_movement({"fixed": a, "moving": b, "init": "affine"}, device) for a, b in pairs]
        return {
            "each case": maps,
            "cases": summary(list(maps.values())),
            "slices": summary(slices) | {"repaired": sum(row["status"] == "folds repaired" for row in slices)},
            "layer on blobs": summary([layer_figures(*blobs(seed)) for seed in range(count // 2)]),
            "layer on slices": summary([layer_figures(*map(half_slice, pair)) for pair in pairs[: count // 2]]),
        }
