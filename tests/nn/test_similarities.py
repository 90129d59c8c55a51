import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from lddmm_torch import InputError, nn
from lddmm_torch.nn.information import mutual_information

ALL = [nn.SquaredDifference(), nn.LNCC(), nn.MutualInformation(bins=8), nn.MIND()]


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("similarity", ALL)
@pytest.mark.parametrize("shape", [(6, 7), (4, 5, 6)])
def test_gradcheck_with_channels_and_a_mask(similarity, shape):
    fixed, warped, mask = uniform(1, 2, *shape), uniform(2, 2, *shape), uniform(1, 1, *shape) > 0.3
    inputs = fixed.requires_grad_(), warped.requires_grad_()
    assert torch.autograd.gradcheck(lambda f, w: similarity(f, w, mask), inputs, fast_mode=True)
    together = similarity(fixed, warped, mask)
    torch.testing.assert_close(together[1:], sum(similarity(fixed[:, [c]], warped[1:, [c]], mask) for c in range(2)))
    torch.testing.assert_close(similarity(fixed.float(), warped.float(), mask), together.float(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("similarity", [*ALL[:2], nn.MutualInformation(limits=(0, 1))])
def test_what_lies_far_outside_the_mask_does_not_count(similarity):
    fixed, warped = uniform(2, 1, 1, 20, 20)
    mask, changed = torch.zeros(1, 1, 20, 20), warped.clone()
    mask[..., :10], changed[..., 13:] = 1, 0.5
    assert similarity(fixed, warped, mask) == pytest.approx(similarity(fixed, changed, mask).item())
    assert similarity(fixed, warped) != pytest.approx(similarity(fixed, changed).item())


@pytest.mark.parametrize("similarity", ALL)
def test_blank_images_and_empty_masks_have_finite_gradients(similarity):
    blank = torch.zeros(1, 1, 8, 8, requires_grad=True)
    value = similarity(blank, blank) + similarity(uniform(1, 1, 8, 8).float(), blank, torch.zeros(1, 1, 8, 8))
    assert value.isfinite() and torch.autograd.grad(value, blank)[0].isfinite().all()


@pytest.mark.parametrize("similarity", ALL[2:])
def test_another_contrast_matches_best_in_place(similarity):
    image = nn.GaussianKernel(2.0)(uniform(1, 2, 48, 48) - 0.5)[:, :1]
    values = [similarity(image, torch.cos(image.roll(shift, 3))) for shift in range(-3, 4)]
    assert np.argmin(values) == 3


def test_squared_difference_and_lncc_in_world_units():
    image = uniform(1, 1, 10, 12)
    assert nn.SquaredDifference(spacing=(2, 3))(image, image + 2) == pytest.approx(2 * 120 * 6)
    assert nn.LNCC(spacing=(2, 3), floor=1e-12)(image, 5 - 3 * image) == pytest.approx(-120 * 6)
    other, mask = uniform(2, 1, 10, 12)[1:], torch.zeros(1, 1, 10, 12)
    mask[..., 5, 6] = 1
    expected = np.corrcoef(image[..., 2:9, 4:9].flatten(), other[..., 2:9, 4:9].flatten())[0, 1] ** 2
    assert nn.LNCC(radius=6, spacing=(2, 3), floor=1e-12)(image, other, mask) == pytest.approx(-6 * expected)


def test_mind_ignores_gain_offset_and_sign():
    image = uniform(1, 2, 6, 7, 8)
    descriptor = nn.MINDDescriptor()(image)
    assert descriptor.shape == (1, 12, 6, 7, 8) and descriptor.std() > 0.05
    torch.testing.assert_close(nn.MINDDescriptor()(7 - 300 * image), descriptor)


def test_mutual_information_equals_the_dense_parzen_estimate():
    fixed, noise = uniform(2, 1, 1, 60, 60)
    warped = 0.8 * (2 * fixed - 1) ** 2 + 0.2 * noise
    spline = BSpline.basis_element(np.arange(-2, 3), False)
    a, b = (np.nan_to_num(spline(x.view(-1, 1).numpy() * 15 - np.arange(-1, 17))) for x in (fixed, warped))
    joint = a.T @ b / 3600 + 1e-30
    expected = (joint * np.log(joint / joint.sum(0) / joint.sum(1)[:, None])).sum()
    assert mutual_information(fixed, warped, bins=16)[0] == pytest.approx(-expected, rel=0.02)


def test_the_written_gradient_equals_autograd_at_any_thread_count():
    fixed, weight = uniform(1, 2, 300, 300), uniform(1, 1, 300, 300)
    warped = (0.7 * fixed + 0.5 * uniform(2, 2, 300, 300) - 0.1).requires_grad_()
    expected = nn.MutualInformation(limits=(0, 1))(fixed, warped, weight)
    value, gradient = mutual_information(fixed, warped, weight)
    torch.testing.assert_close(value, expected)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), warped)[0], rtol=1e-6, atol=1e-11)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(mutual_information(fixed[:, :1].float(), warped[:1, :1].float(), weight.float()))
    finally:
        torch.set_num_threads(threads)
    assert all(map(torch.equal, *results))


def test_mismatched_shapes_are_named():
    with pytest.raises(InputError, match="mask must have shape"):
        nn.LNCC()(uniform(1, 1, 5, 5), uniform(1, 1, 5, 5), uniform(1, 5, 5))
