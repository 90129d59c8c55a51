"""A whole registration as one differentiable step of a network."""

import math
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from lddmm_torch import constants
from lddmm_torch.aliases import aliases
from lddmm_torch.errors import InputError
from lddmm_torch.layers.base import RELEASED_NAMES, LatticeLayer, deform
from lddmm_torch.layers.descent import Constants, Descent, pyramid_of
from lddmm_torch.layers.draws import Paths
from lddmm_torch.layers.flow import Flow
from lddmm_torch.layers.guard import repairs
from lddmm_torch.layers.optimum import Solved
from lddmm_torch.matching.convergence import Convergence
from lddmm_torch.matching.plan import Plan, Stage
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.nn import fields
from lddmm_torch.nn.fields import Lengths
from lddmm_torch.nn.information import unit_range, with_fixed_bins
from lddmm_torch.nn.kernels import one_for_each
from lddmm_torch.nn.similarity import LNCC, SquaredDifference, is_plain
from lddmm_torch.nn.terms import check_similarity
from lddmm_torch.ops import autograd


class SolvedFlow(Flow):
    """The `Flow` that a `RegistrationLayer` returns. It unpacks into the same five tensors.

    Attributes:
        convergence: how the descent of each item has ended.
    """

    convergence: tuple[Convergence, ...] = ()


@aliases(**RELEASED_NAMES)
class RegistrationLayer(LatticeLayer):
    """Minimises ½∫|u|² dt + D(fixed, warped)/λ² for each pair. Gradients reach the images and the parameters.

    It runs the solver of `Registration` on a batch: from coarse to fine, with a penalty on extreme distortion, and
    with a repair of any fold.

    Args:
        similarity: D, a module (fixed, warped, mask) → (B,). The default is the squared difference.
        lambda_: λ. The default suits the built-in similarities and intensities from about 0 to 1. With it, a D that
            does not grow with the image, such as mutual information, is multiplied by the image's volume.
        iterations: on each level of the pyramid.
        gradient: "unrolled" differentiates every step, and keeps them all. "implicit" keeps none. It differentiates
            the condition for a minimum where that holds, and elsewhere takes the steps again in the backward pass.
        time_steps: each has its own velocity.
        noise: the standard deviation of its displacement, for all axes or for each. With None there is no noise.
        kernel_widths: as for `FlowLayer`, like all other arguments. With `nn.LNCC` the default kernel has the widths
            1.5 and 8 voxels, and the weights 0.05 and 0.95.

    Attributes:
        log_weights: the parameter whose exponential is the kernel's weights.
        log_lambda: the parameter whose exponential is λ.
        amplitude: the parameter that holds the size of the noise, if there is any.
        single_level: whether there is neither pyramid nor penalty, as in layers stored in format version 1.
        steps_per_iteration: 3 for layers stored in format versions 1 and 2, whose iterations went that much farther.
    """

    format_version = 3
    single_level, _times_volume, steps_per_iteration = True, False, 3  # for pickles that lack them

    def __init__(
        self,
        *,
        similarity: nn.Module | None = None,
        lambda_: float | None = None,
        iterations: int = 40,
        gradient: Literal["implicit", "unrolled"] = "implicit",
        kernel_widths: Lengths | None = None,
        weights: Lengths | None = None,
        spacing: Lengths = 1.0,
        map_spacing: float = 2,
        time_steps: int = 4,
        noise: Lengths | None = None,
        controls: int = 9,
        seed: int | None = None,
    ) -> None:
        super().__init__(kernel_widths, spacing, map_spacing, time_steps, controls, seed)
        if gradient not in ("implicit", "unrolled"):
            raise InputError(f"gradient must be 'implicit' or 'unrolled', not {gradient!r}")
        self.gradient, self.iterations = gradient, fields.counted(iterations, "iterations")
        self.single_level, self._times_volume, self.steps_per_iteration = False, lambda_ is None, 1
        self.similarity = SquaredDifference(spacing=spacing) if similarity is None else similarity
        kinds = {"ssd": SquaredDifference, "lncc": LNCC, "other": object}
        check_similarity(self.similarity)
        usual = next(constants.LAYER_LAMBDA[name] for name, kind in kinds.items() if isinstance(self.similarity, kind))
        (lambda_,) = fields.positive(usual / self.unit if lambda_ is None else lambda_, "lambda_")
        self.log_lambda = nn.Parameter(torch.tensor(math.log(lambda_)))
        self._widths_by_version = [self.kernel_widths] * 2
        if kernel_widths is None and isinstance(self.similarity, LNCC):
            widths, usual_weights = constants.LAYER_CORRELATION_KERNEL
            self.kernel_widths = self._widths_by_version[1] = tuple(width * self.unit for width in widths)
            weights = usual_weights if weights is None else weights
        weights = one_for_each(weights, self.kernel_widths, 1 / len(self.kernel_widths))
        self.log_weights = nn.Parameter(torch.tensor(weights).log())
        self.amplitude = None
        if noise is not None:
            sizes = torch.as_tensor(noise, device="cpu").flatten().tolist()
            self.amplitude = nn.Parameter(torch.tensor([fields.not_negative(a, "noise or amplitude") for a in sizes]))

    def get_extra_state(self) -> Tensor:
        state = self.format_version, self._times_volume, self.steps_per_iteration
        return torch.tensor([1] if self.single_level else state, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        version, *rest = (round(value) for value in state.tolist())
        self.single_level, self._times_volume = version == 1, any(rest[:1])
        self.steps_per_iteration = rest[1] if version > 2 else RegistrationLayer.steps_per_iteration
        if widths := getattr(self, "_widths_by_version", None):
            self.kernel_widths = widths[not self.single_level]

    @torch.compiler.disable
    def forward(
        self,
        fixed: Tensor,
        moving: Tensor,
        start: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        noise: Paths = None,
    ) -> SolvedFlow:
        """Register images (B or 1, C, *spatial) on one grid.

        Args:
            start: a momentum to begin from, as `FlowLayer` takes it, with 1 or `time_steps` times. It takes the
                place of the coarse levels.
            mask: (B or 1, 1, *spatial), where the similarity counts.
            noise: as for `FlowLayer`. One path is kept for the whole solve: the zero-temperature string method.
        """
        if autograd.transformed():
            raise RuntimeError("RegistrationLayer supports neither torch.func nor forward-mode differentiation")
        if not torch.is_inference_mode_enabled():
            with autograd.full_precision(moving):
                return self._register(fixed, moving, start, mask, noise)
        # The solver uses autograd, which cannot keep tensors that were made in inference mode.
        with torch.inference_mode(False), torch.no_grad():
            start, mask = (None if x is None else x.clone() for x in (start, mask))
            return self.forward(fixed.clone(), moving.clone(), start, mask=mask, noise=noise)

    def _register(
        self, fixed: Tensor, moving: Tensor, start: Tensor | None, mask: Tensor | None, noise: Paths
    ) -> SolvedFlow:
        lattice = self._lattice(moving)
        if fixed.shape[1:] != moving.shape[1:]:
            raise InputError(f"fixed has shape {tuple(fixed.shape)}, but moving {tuple(moving.shape)}")
        batch, dtype = max(len(fixed), len(moving)), fields.working_dtype(fixed, moving)
        fields.check_batch(fixed, "fixed", batch)
        fields.check_batch(moving, "moving", batch)
        fixed, moving = (image.to(dtype).expand(batch, *image.shape[1:]).contiguous() for image in (fixed, moving))
        if mask is not None:
            fields.check_mask(mask, fixed, batch)
            if mask.requires_grad and torch.is_grad_enabled():
                raise InputError("no gradient reaches the mask of a RegistrationLayer: detach it")
            mask = fields.as_volume(mask.to(dtype).contiguous())
        fixed_part, brownian = self._constants(fixed, moving, mask, start is None), self._noise(noise, moving)
        weights, scale = self.log_weights.to(moving).exp(), self.log_lambda.to(moving).exp() ** -2
        images = map(unit_range, (fixed, moving)) if with_fixed_bins(self.similarity) else (fixed, moving)
        inputs = *images, weights, scale, brownian, self._momenta(start, moving), *self.similarity.parameters()
        descent = Descent(fixed_part, inputs)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient == "unrolled"):
            found = descent.solve()
        matching, state = descent.matching, found.last.state
        if self.gradient == "implicit":
            state = Solved.apply(partial(Descent, fixed_part), self.iterations, state, found.is_stationary, *inputs)
        energy = matching.evaluate(state, None).energy

        drift, shaken = matching.root.increments(state, weights), matching.noise_of(brownian)
        gain = drift.new_tensor([*matching.advection.gain, 1])
        increments = (drift if shaken is None else drift + shaken) * gain
        maps, ends = deform(moving, increments, lattice), [] if state.is_meta else found.convergence
        if (change := repairs(increments, maps[1:], lattice)) is not None:
            maps, drift = deform(moving, increments + change, lattice), drift + change / gain
            ends = [end.repaired() if own.any() else end for end, own in zip(ends, change, strict=True)]
        flow = SolvedFlow(*maps, fields.from_lanes(drift, [self.time_steps] * (moving.ndim - 2)), energy)
        flow.convergence = tuple(ends)
        return flow

    def _constants(self, fixed: Tensor, moving: Tensor, mask: Tensor | None, from_rest: bool) -> Constants:
        lattice = self._lattice(moving)
        pyramid = pyramid_of(fixed.detach(), moving.detach(), mask, lattice, self.unit)
        growth, levels = self._growth(pyramid), int(math.log2(max(pyramid.extent / constants.LAYER_COARSEST_LEVEL, 1)))
        shrinks = [2**level for level in range(levels * (growth is not None and from_rest), -1, -1)]
        steps = self.steps_per_iteration * self.iterations
        stages = [Stage(shrink, steps, self._lattice(moving, shrink)) for shrink in shrinks]
        return Constants(
            plan=Plan(stages, "nesterov", friction=constants.LAYER_FRICTION / self.steps_per_iteration),
            kernel_widths=self.kernel_widths,
            time_steps=self.time_steps,
            unit=self.unit,
            penalty=0 if self.single_level else constants.LAYER_PENALTY * self.unit ** (pyramid.ndim + 2),
            cost=self._cost,
            is_built_in=any(is_plain(self.similarity, kind) for kind in (LNCC, SquaredDifference)),
            growth=growth,
            volume=math.prod(lattice.spacing) * math.prod(lattice.shape) if self._times_volume else 1,
            mask=mask,
        )

    def _cost(self, fixed: Tensor, warped: Tensor, mask: Tensor | None, scale: Tensor, *values: Tensor) -> Tensor:
        if information := with_fixed_bins(self.similarity):
            return information(fixed, warped, mask) * scale
        parameters = {name: value for (name, _), value in zip(self.similarity.named_parameters(), values, strict=True)}
        return torch.func.functional_call(self.similarity, parameters, (fixed, warped, mask)) * scale

    @torch.no_grad()
    def _growth(self, pyramid: Pyramid) -> Tensor | None:
        """(B,): 1 where D is a sum over voxels, and 0 where it is a mean. None if there is to be one level only."""
        if self.single_level:
            return None
        level = pyramid.level(pyramid.shrink_for(2 * constants.LAYER_COARSEST_LEVEL))
        images = level.values, level.moving.values.roll(1, -1), level.fixed.mask
        inputs = [x if x is None or level.ndim == 3 else x.squeeze(2) for x in images]
        try:
            once, fourfold = (self.similarity(*(x if x is None else x.tile(n, n) for x in inputs)) for n in (1, 2))
        except RuntimeError:  # the module is bound to one size of image
            return None
        return 1 - ((fourfold / once - 1).abs() < 0.5).to(once)

    def _noise(self, paths: Paths, like: Tensor) -> Tensor:
        """amplitude · ΔW, or an empty tensor."""
        ndim = like.ndim - 2
        if self.amplitude is None:
            if paths:
                raise InputError("noise was asked for, but the layer has no amplitude")
            return like.new_zeros(0)
        if len(self.amplitude) not in (1, ndim):
            raise InputError(f"amplitude has {len(self.amplitude)} entries, but the images have {ndim} axes")
        brownian = self._brownian(paths, len(like), self.time_steps, like)
        return like.new_zeros(0) if brownian is None else self.amplitude.to(like).view(-1, *[1] * ndim) * brownian

    def _momenta(self, start: Tensor | None, like: Tensor) -> Tensor:
        """The start as (B, T, d, *nodes), or an empty tensor."""
        if start is None:
            return like.new_zeros(0)
        start, steps = self._on_nodes(start, "start", self._lattice(like), like), self.time_steps
        fields.check_batch(start, "start", len(like))
        if start.shape[1] not in (1, steps):
            raise InputError(f"start has {start.shape[1]} times, where 1 or {steps} are needed")
        return start.expand(len(like), steps, *start.shape[2:])
