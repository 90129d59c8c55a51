"""The compiled kernels against the plain-torch definitions."""

import weakref

import numpy as np
import pytest
import torch

from lddmm_torch.ops import blocks, cpu, reference, samples
from lddmm_torch.ops.layout import Band, Placement, Support, Workspace, index_grid

SHAPES = [(9, 11, 21), (1, 14, 37), (2, 3, 3), (5, 1, 8), (6, 7, 1), (40, 48, 52)]


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def vectors(*shape, seed=0):
    return random(*shape, 4, seed=seed) * torch.tensor([1.0, 1, 1, 0])


def workspace(shape, sparse):
    return Workspace(Support.around((random(*shape, seed=9) > 1.2).numpy()) if sparse else None)


def at_any_threads(run):
    """The tensors that `run` gives, which are the same to the last bit at any number of threads."""
    before, found = torch.get_num_threads(), []
    try:
        for threads in 1, 2, 5:
            torch.set_num_threads(threads)
            result = run()
            found.append([x.clone() for x in (result if isinstance(result, tuple | list) else [result])])
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(one, two) and torch.equal(one, five) for one, two, five in zip(*found, strict=True))
    return found[0]


def agree(name, *arguments, tolerance=2e-4, **options):
    """Equal to the definition, and to the last bit at any number of threads."""
    found = at_any_threads(lambda: getattr(cpu, name)(*arguments, **options))
    expected = getattr(reference, name)(*arguments, **options)
    for one, truth in zip(found, expected if isinstance(expected, tuple) else [expected], strict=True):
        wrong = (one - truth).abs() > tolerance * truth.abs().max()
        # A point that rounding puts on the other side of a cell's wall has another slope.
        assert wrong.float().mean() < 1e-4 and one.isfinite().all()
    return expected


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("lanes", [1, 3, 4])
@pytest.mark.parametrize("zoom", [0.5, 1, 1.7])
def test_separable(shape, lanes, zoom):
    gaps = [np.linspace(0, n - 1, max(round(n * zoom), 1))[:, None] - np.arange(n) for n in shape]
    bands = tuple(Band(np.cos(gap) * (np.abs(gap) < 2.5)) for gap in gaps)
    source = random(2, *shape, lanes)
    filtered = agree("separable", source, bands)
    torch.testing.assert_close(
        cpu.separable(source, bands, filtered.clone(), add=True), 2 * filtered, atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("backwards", "sparse"), [(False, False), (True, True)])
def test_trace_and_its_adjoint(shape, backwards, sparse):
    increments, work = 0.4 * vectors(2, 3, *shape), workspace(shape, sparse)
    start = index_grid(shape, increments) + vectors(1, *shape, seed=1)
    path = agree("trace", increments, start, backwards, work, (1.0, 0.5, 2.0))
    agree("trace_adjoint", increments, start, path, vectors(2, *shape, seed=2), backwards, work, (1.0, 0.5, 2.0))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("astray", [0.0, 1.0])
def test_momenta_are_the_same_if_the_covector_is_not_carried_to_the_start(shape, astray):
    increments, work = 0.4 * vectors(2, 2, *shape), workspace(shape, True)
    start = index_grid(shape, increments) + astray * vectors(1, *shape, seed=1)
    arguments = increments, start, cpu.trace(increments, start, True, work), vectors(2, *shape, seed=2), True, work
    agree("trace_adjoint", *arguments)
    expected = cpu.trace_adjoint(*arguments)[0]
    momenta, carried = cpu.trace_adjoint(*arguments[:-1], Workspace(work.support), to_start=False)
    assert torch.equal(momenta, expected) and carried is None


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("step", "degree"), [(0.45, 1), (1.0, 1), (2.3, 1), (0.45, 2), (2.3, 2)])
def test_warp_and_its_adjoint(shape, sparse, step, degree):
    placement = Placement(shape, tuple(max(round(n * step), 1) for n in shape), (-0.3, 0.0, 0.2), (step,) * 3)
    image, work = random(1, 2, *shape), workspace(shape, sparse)
    nodes = index_grid(placement.nodes, image) / step + vectors(2, *placement.nodes)
    matrix = torch.eye(4) + 0.05 * random(4, 4)
    if degree == 2:
        image = random(1, 2, *(n + 2 * (n > 1) for n in shape))
    _, slopes = agree("warp", image, nodes, placement, matrix, True, work, degree)
    agree("warp_adjoint", slopes, random(2, 2, *shape, seed=3), placement, matrix, work)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("sparse", "weighted"), [(False, False), (True, True), (True, False)])
@pytest.mark.parametrize("radius", [(2, 2, 2), (0, 3, 1), (1, 2, 9)])
def test_lncc(shape, sparse, weighted, radius):
    work = workspace(shape, sparse)
    inside = work.support.mask(torch.device("cpu")) if sparse else 1
    fixed = random(1, 2, *shape) * inside
    warped = fixed + random(2, 2, *shape, seed=1) * inside
    agree("lncc", fixed, warped, random(2, 1, *shape).abs() if weighted else None, radius, 1e-2, work, 0.1 * weighted)


@pytest.mark.parametrize("shape", SHAPES)
def test_determinant(shape):
    agree("determinant", vectors(2, *shape))


@pytest.mark.parametrize("shape", SHAPES[:5])
def test_displace_and_undo(shape):
    field, points = 0.15 * vectors(*shape), 4 * vectors(5000, seed=1)
    agree("displace", field, points, None, random(4, 4))
    moved = agree("displace", field, points, None, torch.eye(4))
    assert (agree("displace", -field, moved, field, torch.eye(4), tolerance=3e-4) - points).abs().max() < 5e-3


def test_kinetic():
    agree("kinetic", vectors(2, 200_001))


def on_threads(operation, *arguments):
    """The tensors among the arguments afterwards."""
    return at_any_threads(lambda: samples.outcome(operation, arguments, torch.device("cpu")))


def in_double(operation, *arguments):
    """As `on_threads`, but in float64, which no fused kernel takes."""
    arguments = [x.double() if isinstance(x, torch.Tensor) else x for x in arguments]
    return [x.float() for x in samples.outcome(operation, arguments, torch.device("cpu"))]


@pytest.mark.parametrize("shape", SHAPES)
def test_all_blocks_are_filtered_as_each_alone(shape):
    bank = [
        tuple(Band.linear(np.linspace(0, m - 1, n), m) for n in shape for m in [max(round(n * zoom), 1)])
        for zoom in (0.1, 0.6, 1.3)
    ]
    state = vectors(3, sum(2 * np.prod([band.matrix.shape[1] for band in bands]) for bands in bank))
    fields = vectors(3, 2, *shape, seed=1)
    for name, arguments in ("synthesise", (state, bank, fields)), ("synthesise_adjoint", (fields, bank, state)):
        found, expected = on_threads(getattr(cpu, name), *arguments), in_double(getattr(blocks, name), *arguments)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match="expected a tensor of shape"):
        cpu.synthesise(state, bank[1:], fields)


def test_adam_gives_each_block_its_own_rate_and_floor():
    tensors = *(vectors(2, 90_001, seed=seed) for seed in range(3)), random(2, 90_001).square()
    arguments = *tensors, torch.tensor([0.3, 0.1, 0.2, 0.5, 0.1, 0.01]), [(0, 7), (50_007, 90_001)]
    torch.testing.assert_close(on_threads(cpu.adam, *arguments), in_double(reference.adam, *arguments))


def test_points_that_are_not_finite_stay_in_bounds():
    start = torch.tensor([torch.nan, torch.inf, -torch.inf, 0]).expand(1, 2, 2, 2, 4)
    increments = vectors(1, 1, 3, 3, 3)
    momenta, _ = cpu.trace_adjoint(increments, start, cpu.trace(increments, start), vectors(1, 2, 2, 2))
    assert momenta.isfinite().all()


def test_shapes_that_disagree_are_refused():
    with pytest.raises(ValueError, match="expected a tensor of shape"):
        cpu.lncc(random(1, 1, 4, 4, 4), random(1, 1, 4, 4, 5), None, (1, 1, 1), 0.1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("sparse", "barrier"), [(False, 0.0), (True, 0.0), (True, 9.0)])
def test_distortion_and_its_derivative(shape, sparse, barrier):
    nodes, work = index_grid(shape, torch.zeros(1)) + 0.3 * vectors(2, *shape), workspace(shape, sparse)
    options = 3.0, 0.5, work, barrier
    agree("distortion", nodes, torch.zeros_like(nodes), *options)
    value, _ = reference.distortion(nodes.requires_grad_(), defined := torch.zeros_like(nodes), *options)
    cpu.distortion(nodes, fused := torch.zeros_like(nodes), *options)
    for force in defined, fused:
        torch.testing.assert_close(
            force, torch.autograd.grad(value.sum(), nodes, retain_graph=True)[0], atol=1e-3, rtol=1e-3
        )


def test_no_filter_or_placement_outlives_its_use():
    placement, nodes = Placement((4, 5, 9), (2, 3, 4)), vectors(1, 2, 3, 4)
    cpu.separable(nodes, placement.bands)
    cpu.warp(random(1, 1, 4, 5, 9), nodes, placement, torch.eye(4))
    watched = list(map(weakref.ref, (placement, *placement.bands)))
    del placement
    assert not any(each() for each in watched)
