"""A whole registration as one differentiable step of a network."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from lddmm_torch.errors import InputError
from lddmm_torch.layers import optimum
from lddmm_torch.layers.base import LatticeLayer, noise_amplitude, scale_weights
from lddmm_torch.layers.draws import Noise
from lddmm_torch.layers.flow import Flow
from lddmm_torch.layers.matching import Matching
from lddmm_torch.nn import fields
from lddmm_torch.nn.fields import Lengths
from lddmm_torch.nn.similarity import SquaredDifference
from lddmm_torch.ops import autograd


class RegistrationLayer(LatticeLayer):
    """Minimises ½∫|u|² dt + D(fixed, warped)/λ² for each pair. Gradients reach the images and the parameters.

    Args:
        similarity: D, a module (fixed, warped, mask) → (B,). The default is the squared difference.
        lambda_: λ. The default, over the finest spacing, is 0.03 for the squared difference, which suits
            intensities from about 0 to 1, and otherwise 0.1, which suits LNCC.
        iterations: of the solver. The backward pass takes about as many.
        gradient: "implicit" solves by L-BFGS and differentiates the condition for an optimum, in constant memory.
            "unrolled" takes gradient steps and differentiates them, keeping one state for each.
        steps: time steps, each with its own velocity.
        amplitude: of the noise, for all axes or for each. With None there is no noise.
        sigmas, weights, spacing, shrink, controls, seed: as for `FlowLayer`.

    Attributes:
        log_weights, log_lambda, amplitude: the parameters. Logarithms keep the first two positive.
    """

    def __init__(
        self,
        *,
        similarity: nn.Module | None = None,
        lambda_: float | None = None,
        iterations: int = 40,
        gradient: Literal["implicit", "unrolled"] = "implicit",
        sigmas: Lengths | None = None,
        weights: Lengths | None = None,
        spacing: Lengths = 1.0,
        shrink: float = 2,
        steps: int = 4,
        amplitude: Lengths | None = None,
        controls: int = 9,
        seed: int | None = None,
    ) -> None:
        super().__init__(sigmas, spacing, shrink, steps, controls, seed)
        if gradient not in ("implicit", "unrolled"):
            raise InputError(f"gradient must be 'implicit' or 'unrolled', not {gradient!r}")
        self.gradient, self.iterations = gradient, fields.counted(iterations, "iterations")
        self.similarity = SquaredDifference(spacing=spacing) if similarity is None else similarity
        usual = (0.03 if isinstance(self.similarity, SquaredDifference) else 0.1) / self.unit
        (lambda_,) = fields.positive(usual if lambda_ is None else lambda_, "lambda_")
        self.log_lambda = nn.Parameter(torch.tensor(math.log(lambda_)))
        self.log_weights = nn.Parameter(torch.tensor(scale_weights(weights, len(self.sigmas))).log())
        self.amplitude = None
        if amplitude is not None:
            amplitudes = torch.as_tensor(amplitude, device="cpu").flatten().tolist()
            self.amplitude = nn.Parameter(torch.tensor([noise_amplitude(a) for a in amplitudes]))

    @torch.compiler.disable
    def forward(
        self,
        fixed: Tensor,
        moving: Tensor,
        start: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        noise: Noise = None,
    ) -> Flow:
        """Register images (B or 1, C, *spatial) on one grid.

        Args:
            start: a momentum to begin from, as `FlowLayer` takes it, with 1 or `steps` times.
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

    def _register(self, fixed: Tensor, moving: Tensor, start: Tensor | None, mask: Tensor | None, noise: Noise) -> Flow:
        lattice = self._lattice(moving)
        if fixed.shape[1:] != moving.shape[1:]:
            raise InputError(f"fixed has shape {tuple(fixed.shape)}, but moving {tuple(moving.shape)}")
        batch, ndim, dtype = max(len(fixed), len(moving)), moving.ndim - 2, fields.working_dtype(fixed, moving)
        fields.check_batch(fixed, "fixed", batch)
        fields.check_batch(moving, "moving", batch)
        fixed, moving = fixed.to(dtype), moving.to(dtype)
        if mask is not None and mask.requires_grad and torch.is_grad_enabled():
            raise InputError("no gradient reaches the mask of a RegistrationLayer: detach it")

        amplitude, brownian = moving.new_zeros(()), None
        if self.amplitude is not None:
            if len(self.amplitude) not in (1, ndim):
                raise InputError(f"amplitude has {len(self.amplitude)} entries, but the images have {ndim} axes")
            amplitude = self.amplitude.to(moving).view(-1, *[1] * ndim)
            brownian = self._brownian(noise, batch, self.steps, moving)
        elif noise:
            raise InputError("noise was asked for, but the layer has no amplitude")
        weights, scale = self.log_weights.to(moving).exp(), self.log_lambda.to(moving).exp()
        inputs = fixed, moving, weights, scale, amplitude, *self.similarity.parameters()
        matching = Matching(lattice, self.sigmas, self.steps, self.similarity, mask, brownian)

        shape = batch, self.steps, len(self.sigmas), ndim, *lattice.nodes
        if start is None:
            state = moving.new_zeros(shape)
        else:
            start = self._on_nodes(start, "start", lattice, moving)
            fields.check_batch(start, "start", batch)
            if start.shape[1] not in (1, self.steps):
                raise InputError(f"start has {start.shape[1]} times, where 1 or {self.steps} are needed")
            state = matching.state_of(start, weights).expand(shape).contiguous()
        solve = optimum.implicit if self.gradient == "implicit" else optimum.unrolled
        state = solve(matching, state, inputs, self.iterations)
        velocities = matching.velocities(state, inputs)
        warped, *maps = lattice.deform(moving, matching.increments(velocities, inputs))
        return Flow(warped, maps[0], maps[1], velocities, optimum.optimal_energy(matching, warped, state, inputs))
