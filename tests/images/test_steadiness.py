"""The same images give the same map, and noise is not taken for motion. The bounds are those of the manual."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from phantoms import bend, centred_grid, pair, sampled
from scipy.ndimage import fourier_shift
from textures import noisy_pair

from lddmm_torch import (
    AffineTransform,
    Image,
    Registration,
    RegistrationLayer,
    RegistrationResult,
    read_image,
    register_series,
)

PAPER = Path(__file__).parents[2] / "configs" / "paper.yaml"
SAME_MAP, SAME_LAYOUT = 0.01, 0.3  # voxels; the second is for arrays whose axes are turned or flipped


def with_noise(image, size, seed=0):
    values = image.array.astype(np.float32)
    noise = np.random.default_rng(seed).normal(0, size * values.max(), values.shape)
    return Image((values + noise).astype(np.float32), image.grid)


def last_digits(fixed, moving):
    return with_noise(fixed, 1e-6), with_noise(moving, 1e-6, 1)


def gain(fixed, moving):
    return Image(fixed.array.astype(np.float32) * np.float32(1.0001), fixed.grid), moving


def movement(first, second):
    """The mean distance between two results, in voxels."""
    gaps = np.linalg.norm(first.displacement.array - second.displacement.array, axis=-1)
    return gaps.mean() / first.fixed.grid.spacing.min()


def brain(data, number):
    return read_image(sorted((data / "brain2d-neurite-oasis").glob("OASIS*"))[number] / "slice_norm.nii.gz")


def coarse(image, spacing):
    steps = spacing / image.grid.spacing
    grid = image.grid.resliced((image.grid.shape // steps).astype(int).tolist(), 0, steps)
    return AffineTransform(np.eye(grid.ndim + 1)).resample(image, grid)


def assert_steady(images, **settings):
    first = Registration(**settings)(*images)
    assert first.convergence.status != "folds repaired"
    for change in last_digits, gain:
        assert movement(first, Registration(**settings)(*change(*images))) < SAME_MAP


@pytest.mark.parametrize("images", [pair(2), pair(3), noisy_pair(centred_grid((128, 128)))], ids=["2D", "3D", "noisy"])
def test_rounding_does_not_move_the_map(images):
    assert_steady(images)


@pytest.mark.parametrize(("number", "init"), [(0, "affine"), (2, "none"), (4, "none")])
def test_rounding_does_not_move_the_map_between_two_slices(data, number, init):
    assert_steady([brain(data, number), brain(data, number + 1)], init=init)


def test_rounding_does_not_move_the_map_between_two_brains(data):
    assert_steady([coarse(read_image(data / "brain3d-ibsr18" / f"IBSR_0{n}.nii.gz"), 3) for n in (1, 3)])


def test_files_and_arrays_give_the_same_map(data):
    images = brain(data, 0), brain(data, 1)
    bare, index = Registration()(*(image.array for image in images)), np.argwhere(images[0].array > 0)
    there = images[1].grid.to_index(Registration()(*images).transform.map_points(images[0].grid.to_world(index)))
    assert np.linalg.norm(bare.transform.map_points(index) - there, axis=1).mean() < SAME_LAYOUT


def test_an_idle_channel_and_the_default_type_change_nothing():
    (fixed, moving), before = pair(), torch.get_default_dtype()
    usual, idle = Registration()(fixed, moving), with_noise(fixed, 1)
    beside = Registration(channel_weights=[0])(fixed, moving, channels=[(idle, moving)])
    assert movement(usual, beside) == 0
    try:
        torch.set_default_dtype(torch.float64)
        assert movement(usual, Registration()(fixed, moving)) < SAME_MAP
    finally:
        torch.set_default_dtype(before)


@pytest.mark.parametrize("shift", [(0, 0), (0.1, 0.25), (0.5, -0.35), (0.8, 0.6)])
def test_a_rigid_fit_finds_a_fraction_of_a_pixel_under_noise(data, shift):
    image = brain(data, 0)
    moved = Image(np.fft.ifft2(fourier_shift(np.fft.fft2(image.array), shift)).real, image.grid)
    found = Registration(transform="rigid")(with_noise(image, 0.04), with_noise(moved, 0.04, 1)).transform
    inside = np.argwhere(image.array > 0)
    reached = image.grid.to_index(found.map_points(image.grid.to_world(inside)))
    assert np.linalg.norm(reached - inside - shift, axis=1).mean() < 0.05


@pytest.mark.parametrize("noise", [0.015, 0.04])
def test_a_still_head_has_no_motion(data, tmp_path, noise):
    head = coarse(read_image(data / "head3d-mni" / "mni_head_2mm.nii.gz"), 3)
    frames = np.stack([with_noise(head, noise, seed).array for seed in range(3)], -1)
    rows = register_series(Image(frames, head.grid), tmp_path, Registration(transform="rigid"))
    assert max(row["step"] for row in rows) < 0.1


def test_a_frame_that_equals_the_reference_has_not_moved(tmp_path):
    grid = centred_grid((56, 64))
    frames = [sampled(grid, lambda x, share=share: x + share * (bend(x) - x)).array for share in (0, 1, 2, 0)]
    rows = register_series(Image(np.stack(frames, -1), grid), tmp_path)
    assert rows[2]["mean_displacement"] > 2 and rows[3]["mean_displacement"] < SAME_MAP


def test_the_paper_s_strings_converge_so_that_their_spread_is_the_noise_s():
    def spread(noise):
        result = Registration(config=PAPER, method="zero-temperature", strings=4, noise=noise)(*pair())
        assert result.convergence.status == "converged"
        return np.mean(result.uncertainty.array[result.fixed.array > 0])

    assert spread(0.001) < 0.002 < spread(0.1) < 0.2


def test_a_result_says_how_its_descent_has_ended(tmp_path):
    settings = {"init": "none", "adapt_levels": False, "similarity": "ssd", "optimiser": "nesterov"}
    short, long = (Registration(iterations=[count], **settings)(*pair()) for count in (3, 1000))
    assert short.convergence.status == "out of iterations" and short.convergence.residual > 0.2
    assert long.convergence.status == "converged" and long.convergence.residual < 0.05
    long.save(tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())["convergence"]
    assert record["status"] == "converged" and RegistrationResult.load(tmp_path).convergence == long.convergence
    assert Registration(transform="affine")(*pair()).convergence is None


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("number", [1, 4])
def test_rounding_does_not_change_the_layer_s_energy_or_gradient(data, number):
    def outcome(*images):
        halves = [torch.nn.functional.avg_pool2d(torch.tensor(x.array)[None, None], 2) for x in images]
        halves = [(x / x.max()).requires_grad_() for x in halves]
        flow = RegistrationLayer()(*halves)
        return flow.energy, torch.cat(torch.autograd.grad(flow.displacement.square().sum(), halves))

    images = brain(data, number), brain(data, number + 1)
    for clean, noisy, share in zip(outcome(*images), outcome(*last_digits(*images)), (0.005, 0.02), strict=True):
        assert (noisy - clean).norm() < share * clean.norm()
