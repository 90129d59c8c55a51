"""The strings that the settings ask for, with their noise, and what a result keeps of them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import lower_grid, lower_matrix
from lddmm_torch.images.pair import Pair
from lddmm_torch.images.path import Path
from lddmm_torch.images.results.outcome import History, KeptString
from lddmm_torch.images.results.transform import FlowTransform
from lddmm_torch.images.selection import Selection
from lddmm_torch.images.uncertainty import noise
from lddmm_torch.images.uncertainty.ensemble import Mapper, String, StringRunner, brief_plan, run_strings
from lddmm_torch.images.uncertainty.labels import LabelVotes
from lddmm_torch.images.uncertainty.spread import Spread
from lddmm_torch.io.memory import require_memory
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.solution import Blocks


def mean_string(
    pair: Pair,
    selection: Selection,
    start: tuple[Blocks, DiscreteFlow] | None,
    mapper: Mapper,
    report: Callable[[float], None],
) -> Path:
    """The mean string, and the spread around it. Strings go on from `start`, or begin at rest."""
    solver, plan = selection.solver, selection.plan
    affine = lower_matrix(solver.world, solver.pyramid.ndim)
    settings, pyramid, field = pair.settings, solver.pyramid, pair.components.noise
    grid, labels, votes = pair.fixed.subject.image.grid, pair.moving.subject.labels, LabelVotes()
    labels = labels if settings.chosen_strings > 1 else None
    done = iter(np.linspace(0, 1, settings.chosen_strings + 1)[1:])

    distances: list[float] = []
    kept: list[KeptString] = []
    momentum: Tensor | None = None

    def on_string(string: String) -> None:
        nonlocal momentum
        if labels is not None:
            votes.add(FlowTransform(string.flow.cpu(), affine).resample(labels, grid, "label"))
        if string.own is not None:
            first = None if string.momentum is None else string.momentum.cpu()
            kept.append(KeptString(string.flow.cpu().increments, string.own.cpu(), string.distance, first))
        if string.momentum is not None:
            momentum = string.momentum / settings.chosen_strings + (0 if momentum is None else momentum)
        distances.append(string.distance)
        report(next(done))

    blocks, found_flow = start or (None, None)
    paired = field is None and settings.noise is None and settings.chosen_method == "zero-temperature"
    if field is None:
        size = noise.noise_size(found_flow, pyramid) if settings.noise is None else settings.noise
        spacing = settings.noise_spacing or constants.NOISE_SPACING * pyramid.unit
        field = noise.default_noise(lower_grid(pyramid.box, grid), size, spacing)
    else:
        field = noise.laid_on(field, grid)
        size = float(field.amplitude.square().mean().sqrt())
    if settings.keep_strings:
        size_of_flow = 16 * settings.chosen_time_steps * math.prod(plan.stages[-1].lattice.nodes)
        require_memory(3 * settings.chosen_strings * size_of_flow, f"keeping {settings.chosen_strings} strings")
    if blocks is not None:
        plan = brief_plan(solver, plan, settings.string_iterations or 1, size)
    field = field.to(pyramid.level(1).values.device)
    runner = StringRunner(solver, settings, plan, blocks, field, paired)
    found = run_strings(runner, mapper, on_string, pair.components.are_built_in)

    nodes, ndim = lower_grid(found.grid, grid), grid.ndim
    tube = found.covariance[..., :ndim, :ndim].movedim(0, 3).reshape(*nodes.shape, -1).cpu().numpy()
    sample_size, tempering = found.weighing or (None, None)
    notes = []
    if tempering is not None and tempering < 1:
        notes.append(f"EM's weights were tempered by the power {tempering:.2g}, so its answer is a tempered one")
    entropy, volumes = (None, None) if labels is None else (votes.entropy(), votes.volumes())
    energies = found.logs[..., :2].sum(-1)
    spread = Spread(size, energies, Image(tube, nodes, "tube"), entropy, volumes, sample_size, tempering)
    ended = History.of(found.logs.mean(1)), found.convergence, None, spread, repr(field), tuple(notes)
    return Path(found.mean, *ended, float(np.mean(distances)), momentum, tuple(kept))
