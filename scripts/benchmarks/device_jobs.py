"""Whole jobs through the public API, on a device and on the CPU. Each check gives a line, and whether it passed."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import phantoms
import torch

from lddmm_torch import FlowLayer, Image, Registration, RegistrationLayer, RegistrationResult, constants, read_image

Line = tuple[str, bool]
SAME_MAP = 0.1  # voxels, on average
SAME_GRADIENT = 0.1  # of its length
SAME_STATE = 0.01  # of its length, since sums are taken in no fixed order
MOST_WAITS = 100
CPU = torch.device("cpu")


def phantom_pair(shape: tuple[int, ...]) -> tuple[Image, Image]:
    grid = phantoms.centred_grid(shape, 44 / shape[0])
    return phantoms.sampled(grid, phantoms.bend), phantoms.sampled(grid)


class Jobs:
    def __init__(self, device: torch.device, pair: list[Path] | None, labels: list[Path] | None) -> None:
        self.device, self.pair, self.labels = device, pair, labels
        self.shape, self.batch = ((20, 24, 28), 2) if device == CPU else ((160, 192, 224), 16)

    def checks(self) -> dict[str, Callable[[], Line]]:
        return {
            "registration, cold": self.registration,
            "registration, warm": self.registration,
            "registration, against the CPU": self.against_the_cpu,
            "registration, waits for the host": self.waits,
            "with CUDA graphs and without": self.graphs,
            "16 strings": self.strings,
            f"a batch of {self.batch} slices": self.slices,
            "a training step of FlowLayer": partial(self.training, self._flow_step),
            "a training step of RegistrationLayer": partial(self.training, self._registration_step),
            "deterministic mode": partial(self.repeats, "highest"),
            "deterministic mode, with TF32 and autocast": partial(self.repeats, "high"),
        }

    @cached_property
    def _inputs(self) -> dict[str, Image]:
        if not self.pair:
            return dict(zip(("fixed", "moving"), phantom_pair(self.shape), strict=True))
        roles = "fixed", "moving", "fixed_labels", "moving_labels"
        return dict(zip(roles, map(read_image, [*self.pair, *(self.labels or ())]), strict=False))

    @cached_property
    def _slices(self) -> torch.Tensor:
        """Fixed and moving batches, each item shifted by a voxel more."""
        pair = torch.tensor(np.stack([image.array for image in phantom_pair(self.shape[:2])]))
        return torch.stack([pair.roll(item, -1) for item in range(self.batch)], 1)[:, :, None]

    def _measured(self, job: Callable[[], Any]) -> tuple[Any, str]:
        """The job's result; its time, and on a GPU its peak of memory."""
        if on_gpu := self.device != CPU:
            torch.cuda.synchronize(self.device)
            torch.cuda.reset_peak_memory_stats(self.device)
        started, result, memory = time.perf_counter(), job(), ""
        if on_gpu:
            torch.cuda.synchronize(self.device)
            memory = f" and {torch.cuda.max_memory_allocated(self.device) / 1e9:.2f} GB"
        return result, f"{time.perf_counter() - started:.3f} s{memory}"

    def _registering(self, device: torch.device, **settings: Any) -> Callable[..., RegistrationResult]:
        return partial(Registration(device=device, keep_failed=True, **settings), **self._inputs)

    def _quality(self, result: RegistrationResult) -> Line:
        text, is_sound = f"verdict {result.verdict}", result.verdict != "failed"
        if not self.pair:
            points = phantoms.probes(3)
            before, after = np.linalg.norm(phantoms.bend(points) - points, axis=1).mean(), phantoms.error(result)
            return f"{text}, error {after:.2f} from {before:.2f}", is_sound and after < before / 2
        return f"{text}, Dice {np.mean(list(result.dice.values())):.4f}" if result.dice else text, is_sound

    def registration(self) -> Line:
        result, cost = self._measured(self._registering(self.device))
        stages = ", ".join(f"{stage} {seconds:.3f}" for stage, seconds in result.timings.items())
        quality, is_sound = self._quality(result)
        return f"{'×'.join(map(str, result.fixed.grid.shape))} in {cost} ({stages}); {quality}", is_sound

    def against_the_cpu(self) -> Line:
        ours, other = (self._registering(device)() for device in (self.device, CPU))
        gap = np.linalg.norm(ours.displacement.array - other.displacement.array, axis=-1)
        gap /= ours.fixed.grid.spacing.mean()
        text = f"the maps differ by {gap.mean():.4f} voxel on average and {gap.max():.3f} at most"
        return f"{text}; on the CPU, {self._quality(other)[0]}", gap.mean() <= SAME_MAP

    def waits(self) -> Line:
        if self.device == CPU:
            return "a CPU has none", True
        register, stages, counts = self._registering(self.device), ["loading"], Counter[str]()
        with warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("always", ".*called a synchronizing")
            warnings.showwarning = lambda *_: counts.update(stages[-1:])
            torch.cuda.set_sync_debug_mode("warn")
            try:
                register(progress=lambda stage, _: stages.append(stage))
            finally:
                torch.cuda.set_sync_debug_mode("default")
        # Copying the images over is a wait, so none at all means that they went uncounted.
        by_stage = ", ".join(f"{stage} {count}" for stage, count in counts.items())
        return f"{counts.total()} ({by_stage})", 0 < counts.total() < MOST_WAITS

    def graphs(self) -> Line:
        if self.device == CPU:
            return "a CPU has none", True
        images, texts, gaps = phantom_pair(self.shape[:2]), [], []
        jobs = {
            "a slice": lambda: Registration(device=self.device)(*images).displacement.tensor(),
            "the volume": lambda: self._registering(self.device)().displacement.tensor(),
            "the layer": partial(self._displacement, self.device),
        }
        for name, job in jobs.items():
            job()
            replayed, fast = self._measured(job)
            with patch.object(constants, "MOST_CAPTURED", 0):
                launched, slow = self._measured(job)
            texts.append(f"{name} {fast}, against {slow}")
            gaps.append(float((replayed - launched).norm() / launched.norm()))
        return f"{'; '.join(texts)}; the maps differ by {max(gaps):.2%} at most", max(gaps) <= SAME_STATE

    def strings(self) -> Line:
        result, cost = self._measured(self._registering(self.device, strings=16))
        (quality, is_sound), spread = self._quality(result), result.uncertainty.array.mean()
        return f"{cost}; {quality}; mean uncertainty {spread:.3f}", is_sound and 0 < spread < np.inf

    @torch.no_grad()
    def _displacement(self, device: torch.device) -> torch.Tensor:
        return RegistrationLayer().to(device)(*self._slices.to(device)).displacement.cpu()

    def slices(self) -> Line:
        gap = (self._displacement(self.device) - self._displacement(CPU)).norm(dim=1).mean()
        _, cost = self._measured(partial(self._displacement, self.device))
        return f"{cost}; the maps differ from the CPU's by {gap:.4f} voxel on average", bool(gap <= SAME_MAP)

    def _flow_step(self, device: torch.device) -> torch.Tensor:
        fixed, moving = self._slices.to(device)
        momentum = (fixed - moving).repeat(1, 2, 1, 1).requires_grad_()
        flow = FlowLayer(seed=0).to(device)(moving, momentum)
        return torch.autograd.grad((flow.warped - fixed).square().sum() + flow.energy.sum(), momentum)[0].cpu()

    def _registration_step(self, device: torch.device) -> torch.Tensor:
        fixed, moving = self._slices.to(device, copy=True)
        flow = RegistrationLayer().to(device)(fixed, moving.requires_grad_())
        return torch.autograd.grad(flow.displacement.square().sum(), moving)[0].cpu()

    def training(self, step: Callable[[torch.device], torch.Tensor]) -> Line:
        ours, other = step(self.device), step(CPU)
        share, (_, cost) = (ours - other).norm() / other.norm(), self._measured(partial(step, self.device))
        return f"{cost}; the gradient differs from the CPU's by {share:.2%}", bool(share <= SAME_GRADIENT)

    def _repeatable(self) -> list[np.ndarray]:
        torch.use_deterministic_algorithms(True)
        try:
            result = self._registering(self.device, strings=2, error_map=True)()
            steps = self._flow_step(self.device), self._registration_step(self.device)
            return [result.displacement.array, result.error.array, *(gradient.numpy() for gradient in steps)]
        finally:
            torch.use_deterministic_algorithms(False)

    _first_outcome = cached_property(_repeatable)

    def repeats(self, precision: str) -> Line:
        first = self._first_outcome
        torch.set_float32_matmul_precision(precision)
        try:
            with torch.autocast(self.device.type, enabled=precision != "highest"):
                again, cost = self._measured(self._repeatable)
        finally:
            torch.set_float32_matmul_precision("highest")
        is_same = all(map(np.array_equal, first, again))
        return f"two strings and both layers in {cost}; {'the same' if is_same else 'OTHER'} bits as before", is_same
