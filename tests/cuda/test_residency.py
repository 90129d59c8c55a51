"""Whole registrations on a pretended device, which refuses to mix with the CPU and counts each wait for it.

It also refuses what TF32 would round, and what torch's deterministic mode does not allow on CUDA.
Its tensors say that they are meta tensors, but keep their values, so that a solver can also decide and finish.
"""

import functools
import itertools

import numpy as np
import pytest
import torch
from geodesic_cases import curve, outline
from phantoms import bend, centred_grid, sampled
from textures import noisy_pair
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only
from torch_rules import is_refused, is_rounded

from lddmm_torch import (
    Geodesic,
    Image,
    RegistrationLayer,
    match_shapes,
    mean_shape,
    nn,
    ops,
    parallel_transport,
    principal_modes,
    write_image,
)
from lddmm_torch.images.registration import Registration
from lddmm_torch.matching import captured, solver
from lddmm_torch.matching.displacements import searched_map
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume
from lddmm_torch.ops import cpu, cuda, devices, reference
from lddmm_torch.ops.layout import Workspace
from lddmm_torch.ops.samples import cases

aten = torch.ops.aten
AWAY, HOST = torch.device("meta"), torch.device("cpu")
COPIES = aten._to_copy, aten.copy_
INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_
READS = aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten.bincount, aten._unique2


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=AWAY
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise RuntimeError("a tensor was left on the device")


class Device(TorchDispatchMode):
    """As on CUDA, a wait is a read of a value, a result whose size depends on values, or a blocking copy either way."""

    waits = launches = 0

    def __init__(self):
        super().__init__()
        self.fetched = []  # the sizes of the copies to the host
        self.calls = []  # each launch, with all that a CUDA graph would freeze of it

    def note(self, name, *arguments):
        self.launches += 1
        leaves = [(x.device, x.shape) if isinstance(x, torch.Tensor) else x for x in tree_leaves(arguments)]
        self.calls.append((name, [x for x in leaves if not isinstance(x, Workspace)]))

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, function.overloadpacket
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        remote, target = any(isinstance(x, Remote) for x in tensors), kwargs.get("device")
        if not remote and target != AWAY:
            return function(*args, **kwargs)
        local = any(not isinstance(x, Remote) and (x.ndim or kind in COPIES) for x in tensors)
        if local and remote and kind not in COPIES and not (kind in INDEXING and isinstance(args[0], Remote)):
            raise RuntimeError(f"{function} mixes devices")
        assert not is_rounded(function, args) and not is_refused(function, args, kwargs), function
        masked = kind in INDEXING and any(x is not None and x.dtype == torch.bool for x in args[1])
        self.waits += kind in READS or masked or ((local or target == HOST) and not kwargs.get("non_blocking"))
        if not function.is_view:
            self.note(function, args, kwargs)
        if target == HOST:
            self.fetched.append(args[0].numel())
        held, options = tree_map_only(Remote, lambda x: x.held, (args, kwargs | ({"device": HOST} if target else {})))
        result = function(*held, **options)
        if function._schema.is_mutable and result is held[0]:
            return args[0]
        return result if target == HOST else tree_map_only(torch.Tensor, Remote, result)


class Literals(TorchFunctionMode):
    """Asked for a meta tensor, these would drop their values before any dispatch."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == AWAY:
            return function(*args, **kwargs | {"device": None}).to(AWAY)
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return args[0].held.new_tensor(*args[1:], **kwargs).to(AWAY)
        if function is torch.Tensor.__setitem__ and isinstance(args[0], Remote) and np.isscalar(args[2]):
            args = *args[:2], args[0].new_full((), args[2])
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        return function(*args, **kwargs)


def fused_on(device):
    """Stands for `ops._fused`. As on CUDA an operation is one call with fresh buffers; the CPU's does the work."""

    def held(argument):
        if isinstance(argument, torch.Tensor) and not isinstance(argument, Remote):
            raise RuntimeError("a fused operation mixes devices")
        return Workspace(argument.support) if isinstance(argument, Workspace) else getattr(argument, "held", argument)

    def launch(name, *arguments, **options):
        device.note(name, arguments, options)
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            result = getattr(cpu, name)(*map(held, arguments), **{key: held(x) for key, x in options.items()})
            return tree_map_only(torch.Tensor, Remote, result)

    def fused(name, place):
        if place == HOST:
            return getattr(cpu, name, None)
        return functools.partial(launch, name) if name in cuda.__all__ else None

    return fused


@pytest.fixture
def away(brief_verdict, pretended):
    return pretended


@pytest.fixture
def pretended(monkeypatch):
    monkeypatch.setattr(devices, "choose_device", lambda _: AWAY)
    autocast = torch.autocast
    monkeypatch.setattr(torch, "autocast", lambda kind, **options: autocast("cpu", **options))
    with Literals(), Device() as device:
        monkeypatch.setattr(ops, "_fused", fused_on(device))
        monkeypatch.setattr(ops, "_plain", lambda x: x.dtype is torch.float32 and not x.requires_grad)
        yield device


def test_the_pretended_device_notices(away):
    here = torch.arange(3.0)
    there = here.to(AWAY)
    assert (2 * there).sum().item() == 6 and there[there > 0].cpu().tolist() == [1, 2] and away.waits == 4
    with pytest.raises(RuntimeError, match="mixes devices"):
        here + there


def test_the_kernels_launch_without_a_wait_once_their_tables_are_there(away, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("triton").JITFunction, "run", lambda *_, **__: None)
    monkeypatch.setattr(
        "lddmm_torch.ops.cuda.launching.one", lambda dtype, device: torch.ones(1, dtype=dtype, device=device)
    )
    for name, arguments, options in cases():
        arguments = [x.to(AWAY) if isinstance(x, torch.Tensor) else x for x in arguments]
        getattr(cuda, name)(*arguments, **options)
        before = away.waits
        getattr(cuda, name)(*arguments, **options)
        assert away.waits == before, name


def test_the_reference_mixes_no_devices(away):
    for name, arguments, _ in cases(for_cpu=True):
        result = getattr(reference, name)(*(x.to(AWAY) if isinstance(x, torch.Tensor) else x for x in arguments))
        assert all(x is None or x.device == AWAY for x in tree_leaves(result)), name


POINTS = np.array([[5.0, 6], [12, 8], [9, 14]])
VARIANTS = {
    "default": ({"init": "affine"}, {}),
    "masks and points": (
        {},
        {
            "fixed_mask": np.tri(20, 18, 8),
            "moving_mask": np.tri(20, 18, 9),
            "fixed_points": POINTS,
            "moving_points": POINTS + 1,
        },
    ),
    "mi": ({"similarity": "mi"}, {}),
    "mind": ({"similarity": "mind"}, {}),
    "symmetric": ({"similarity": "ssd", "symmetric": True}, {}),
    "shooting": ({"shooting": True, "time_steps": 2}, {}),
    "lbfgs": ({"optimiser": "lbfgs"}, {}),
    "gradient": ({"optimiser": "gradient"}, {}),
    "zero-temperature": ({"strings": 2}, {"moving_labels": np.tri(20, 18, dtype=np.uint8)}),
    "finite-temperature": ({"strings": 2, "method": "finite-temperature"}, {}),
    "em": ({"strings": 2, "method": "em"}, {}),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_registration_mixes_no_devices_and_an_iteration_never_waits(away, pair, monkeypatch, variant):
    runs, evolve = [], solver.evolve

    def counted(*arguments, progress, **options):
        runs.append([])
        return evolve(*arguments, **options, progress=lambda _, state, __: runs[-1].append((state.device, away.waits)))

    monkeypatch.setattr(solver, "evolve", counted)
    settings, inputs = VARIANTS[variant]
    settings = {"init": "none", "iterations": (3,), "string_iterations": 2, "kernel_widths": (4.0,)} | settings
    result = Registration(**settings)(*pair((20, 18)), **inputs)
    assert np.isfinite(result.warped.array).all()
    assert np.isfinite(result.transform.inverse().map_points(POINTS)).all()
    steps = [step for run in runs for step in itertools.pairwise(run)]
    assert steps and all(device == AWAY for _, (device, _) in steps)
    waits = max(after - before for (_, before), (_, after) in steps)
    # A line search has to read its result, and so has the tempering of EM.
    assert waits <= (variant in ("lbfgs", "gradient", "em"))


@pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
@pytest.mark.parametrize(("shape", "masked"), [((44, 42), False), ((44, 42), True), ((24, 22, 4), True)], ids=str)
def test_the_choice_of_a_kernel_and_the_verdict_mix_no_devices(away, shape, masked):
    images = noisy_pair(centred_grid(shape), bend)
    mask = Image(images[0].grid.points()[..., 0] < 8, images[0].grid) if masked else None
    registration = Registration(init="none", iterations=(3, 3, 2), choose_kernel=True, keep_failed=True)
    result = registration(*images, fixed_mask=mask, moving_mask=mask)
    assert result.evidence["softness"] > 0 and result.verdict.figures["edge_agreement"] > 0


@pytest.mark.parametrize("shape", [(96, 100), (48, 52, 56)], ids=str)
def test_a_default_command_waits_fewer_than_a_hundred_times(pretended, lddmm, tmp_path, shape):
    grid, paths = centred_grid(shape, 44 / shape[0]), (tmp_path / "fixed.nii", tmp_path / "moving.nii")
    write_image(sampled(grid, bend), paths[0])
    write_image(sampled(grid), paths[1])
    assert lddmm("register", *paths, "-o", tmp_path / "out").returncode == 0
    assert pretended.launches > 1000 and pretended.waits < 100


class Rehearsal:
    """Stands for a graph. Every call but the first must make the same launches, and neither read nor send anything."""

    def __init__(self, device, replays, function):
        self.device, self.replays, self.function, self.turns = device, replays, function, []

    def __call__(self, *inputs):
        self.device.calls, before = [], self.device.waits
        outputs = self.function(*(given.clone() for given in inputs))
        self.turns.append(self.device.calls.copy())
        if len(self.turns) > 2:
            assert self.turns[-1] == self.turns[1] and self.device.waits == before
            assert {x[0] for _, leaves in self.turns[1] for x in leaves if isinstance(x, tuple)} == {AWAY}
            self.replays.append(1)
        return outputs


@pytest.fixture
def replays(away, monkeypatch):
    monkeypatch.setattr(captured, "Graph", functools.partial(Rehearsal, away, replays := []))
    monkeypatch.setattr(captured, "can_capture", lambda _: True)
    monkeypatch.setattr(ops, "goes_to_cuda_kernels", lambda _: True)
    return replays


@pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
@pytest.mark.parametrize("variant", [*VARIANTS, "volume", "along", "channels"])
def test_whatever_is_captured_as_a_graph_can_be_replayed(replays, pair, variant):
    images = pair((12, 14, 10) if variant == "volume" else (20, 18))
    more = {"volume": ({}, {}), "along": ({"along": "fixed-j"}, {}), "channels": ({}, {"channels": [images]})}
    settings, inputs = (VARIANTS | more)[variant]
    common = {"init": "none", "iterations": (4,), "string_iterations": 4, "kernel_widths": (4.0,), "keep_failed": True}
    Registration(**common | settings)(*images, **inputs)
    assert bool(replays) == (variant not in ("masks and points", "symmetric", "shooting"))


@pytest.mark.parametrize("similarity", [None, nn.LNCC(), nn.MIND()], ids=str)
def test_the_layer_is_captured_with_the_similarities_that_are_known_to_allow_it(replays, pair, similarity):
    fixed, moving = (torch.tensor(image)[None, None].to(AWAY) for image in pair((20, 18)))
    with torch.no_grad():
        RegistrationLayer(similarity=similarity, iterations=4)(fixed, moving)
    assert bool(replays) != isinstance(similarity, nn.MIND)


def test_the_search_over_displacements_fetches_no_image(away):
    grid = centred_grid((20, 18, 16))
    values = [torch.tensor(image.array)[None, None].to(AWAY) for image in noisy_pair(grid)]
    found = searched_map(Pyramid(*(Volume(x, grid, torch.ones_like(x)) for x in values)).level(1), np.eye(4))
    assert found.nodes.device == AWAY and max(away.fetched) <= 2 * 20 * 18  # the spans of a support


@pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
def test_no_image_leaves_the_device_but_the_results(away):
    images, stages = noisy_pair(centred_grid((200, 180)), bend), {}
    options = {"iterations": (2, 2, 1), "choose_kernel": True, "strings": 2, "string_iterations": 1}

    def note(stage, _):
        away.fetched = stages.setdefault(stage, [])

    result = Registration(error_map=True, keep_failed=True, **options)(*images, progress=note)
    voxels = images[0].array.size
    assert np.isfinite(result.error.array).all() and len(stages) == 7
    largest = {stage: max(sizes, default=0) for stage, sizes in stages.items()}
    assert all(largest[stage] < voxels / 20 for stage in ("kernel", "descent", "verdict")), largest
    assert largest["start"] < voxels / 3  # outlines, on a coarse level
    assert [size for size in stages["error map"] if size > voxels / 20] == [voxels] * 2  # and the weights
    assert [size for size in stages["strings"] if size > voxels / 10] == [result.spread.tube.array.size]


@pytest.mark.filterwarnings("ignore::lddmm_torch.errors.RegistrationWarning")
@pytest.mark.parametrize("method", ["zero-temperature", "finite-temperature"])
def test_strings_share_their_launches(away, pair, monkeypatch, method):
    runs, evolve = [], solver.evolve

    def counted(*arguments, progress, **options):
        runs.append([])
        return evolve(*arguments, **options, progress=lambda *_: runs[-1].append(away.launches))

    def launches(strings):
        runs.clear()
        options = {"init": "none", "iterations": (2,), "string_iterations": 2, "keep_failed": True}
        Registration(method=method, strings=strings, **options)(*pair((20, 18)))
        return [run[-1] - run[-2] for run in runs]

    monkeypatch.setattr(solver, "evolve", counted)
    assert launches(2) == launches(7)


def test_geodesics_and_their_statistics_mix_no_devices(away, pair, monkeypatch):
    for module in "geodesics.opening", "statistics.tangent", "shapes.model":
        monkeypatch.setattr(f"lddmm_torch.{module}.choose_device", lambda _: AWAY)
    settings = {"init": "none", "iterations": (3,), "kernel_widths": (4.0,), "time_steps": 2, "keep_failed": True}
    for shooting in False, True:
        geodesic = Geodesic.of(Registration(shooting=shooting, **settings)(*pair((20, 18))))
        assert geodesic._covector.device == AWAY
        assert all(np.isfinite(geodesic.at(time).array).all() for time in (-0.2, 1.2))
    assert parallel_transport(geodesic, geodesic).distance == pytest.approx(geodesic.distance, rel=0.1)
    quick = {"time_steps": 2, "iterations": 2, "device": "cuda"}
    match = match_shapes(outline(8), outline(9, lobes=0.1), **quick)
    assert np.isfinite(parallel_transport(match, match).at(1)).all()
    mean = mean_shape([curve(outline(8 + n, lobes=n / 10)) for n in range(3)], align="similarity", **quick)
    assert np.isfinite(principal_modes(mean).geodesics[0].at(1)).all()
