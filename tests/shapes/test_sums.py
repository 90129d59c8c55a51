"""The three ways to sum the kernel, the noise fields and the varifold distance, against their definitions."""

import math
import subprocess
import sys

import pytest
import torch

from lddmm_torch.shapes import kernel as kernel_module
from lddmm_torch.shapes.distances import VarifoldDistance
from lddmm_torch.shapes.kernel import GaussianKernel
from lddmm_torch.shapes.noise import PointNoise


def randoms(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def definition(x, y, values, covectors, width):
    x = x.clone().requires_grad_()
    sums = torch.exp(-(x[:, :, None] - y[:, None]).square().sum(3) / (2 * width**2)) @ values
    return sums.detach(), torch.autograd.grad(sums, x, covectors)[0]


@pytest.mark.parametrize(("d", "channels"), [(2, 2), (2, 4), (3, 3), (3, 6)])
@pytest.mark.parametrize("way", ["compiled", "torch"])
def test_kernel_sums(d, channels, way, monkeypatch):
    x, y, values, covectors = randoms((3, 70, d), (3, 13, d), (3, 13, channels), (3, 70, channels))
    monkeypatch.setattr(kernel_module, "_MOST_PAIRS", 1000)
    exact = definition(x, y, values, covectors, 0.4)
    x.requires_grad_(way == "torch")
    kernel = GaussianKernel(0.4)
    torch.testing.assert_close(kernel.sums_and_slopes(x, y, values, covectors), exact, rtol=0, atol=1e-11)
    torch.testing.assert_close(kernel.sums(x, y, values), exact[0], rtol=0, atol=1e-11)


@pytest.mark.parametrize(("d", "width"), [(2, 0.7), (3, 4.0)])
def test_many_points_are_summed_through_a_lattice(d, width, monkeypatch):
    x, values, covectors = randoms((1, 1600, d), (1, 1600, d), (1, 1600, d))
    monkeypatch.setattr(kernel_module, "pair_sums", None)
    found = GaussianKernel(width).sums_and_slopes(x, x, values, covectors)
    for ours, exact in zip(found, definition(x, x, values, covectors, width), strict=True):
        assert (ours - exact).norm() < 1e-4 * exact.norm()


@pytest.mark.parametrize("d", [2, 3])
def test_noise_is_even_everywhere_and_its_back_ends_agree(d):
    (points,) = randoms((2, 300, d))
    noise = PointNoise.covering(points[0, :20], 0.3, 1.0)
    points[0, 0] = 500
    increments = noise.draw(0, [0, 1], 0, 1)[:, 0]
    torch.testing.assert_close(noise.lattice.basis(points).square().sum(1), torch.ones(2, 300, dtype=torch.float64))
    tracked = points.clone().requires_grad_()
    field = 0.3 * (increments.flatten(2) @ noise.lattice.basis(tracked)).mT
    (pulled,) = torch.autograd.grad(field, tracked, points.cos())
    for at in (points, tracked):
        torch.testing.assert_close(noise.displacement(increments, at), field)
        torch.testing.assert_close(noise.pull(increments, at, points.cos()), pulled)


def circle(count, radius=1.0):
    angles = torch.arange(count, dtype=torch.float64) * 2 * math.pi / count
    cells = torch.stack([torch.arange(count), torch.arange(count).roll(-1)], dim=1)
    return radius * torch.stack([angles.cos(), angles.sin()], dim=1), cells


def test_varifold_ignores_sampling_and_orientation_and_counts_like_landmarks():
    (points, cells), (target, target_cells) = circle(200), circle(331)
    distance = VarifoldDistance(cells, target, target_cells.flip(1), 0.1)
    assert distance(1.01 * points[None])[0].item() == pytest.approx(200 * 0.01**2 / 2, rel=0.03)
    assert distance(points[None])[0].item() < 1e-6


@pytest.mark.parametrize(("d", "corners"), [(2, 2), (3, 2), (3, 3)])
def test_varifold_gradient(d, corners):
    points, target, direction = randoms((2, 9, d), (9, d), (2, 9, d))
    cells = torch.stack([torch.arange(9).roll(shift) for shift in range(corners)], dim=1)
    distance = VarifoldDistance(cells, target, cells, 0.8)
    slope = (distance(points + 1e-6 * direction)[0] - distance(points - 1e-6 * direction)[0]) / 2e-6
    torch.testing.assert_close((distance(points)[1] * direction).sum((1, 2)), slope, rtol=1e-5, atol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
@pytest.mark.long
def test_ten_thousand_points_take_less_memory_than_their_kernel_matrix():
    script = """
import pathlib, numpy as np
from lddmm_torch.shapes.matching import match_shapes
def peak(): return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
x = np.random.default_rng(0).uniform(size=(10_000, 3))
match_shapes(x[:9], x[:9] + 0.1, iterations=1)
before = peak()
for width in (0.02, 0.3):
    match_shapes(x, x + 0.01, kernel_width=width, time_steps=1, iterations=1)
print(before, peak())
"""
    before, after = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert after < 2e9 and after - before < 10_000**2 * 4 / 2
