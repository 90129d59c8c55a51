"""Image matching by shooting: the unknown is the velocity at the fixed image alone, and EPDiff gives the rest."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.nn.hamilton import Change, change_adjoint, conserving, energy_drift
from lddmm_torch.nn.metrics import LatticeMetric
from lddmm_torch.nn.particles import ParticleMesh, Trajectory
from lddmm_torch.strings.problem import Evaluation

_NUDGE = 0.02  # of a central difference in float32, in distances between nodes


class ShootingProblem(ImageProblem):
    """The state gives the velocity u₁, and m₁ = K⁻¹u₁. Descent on m₁ itself would be as ill-conditioned as K.

    The shot runs from t = 1 to 0. Its particles then start on the fixed image's nodes, where all subjects that are
    registered to one template can be compared.

    The gradient takes the momentum map at t = 1 for the derivative by u₁ (Ashburner and Friston, 2011). That needs no
    adjoint of EPDiff, and it vanishes at the same minimum.

    Attributes:
        metric: K, whose geodesics are followed.
    """

    metric: LatticeMetric
    step_size, is_capturable = constants.SHOOTING_STEP, False
    _last: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def free_steps(time_steps: int) -> int:
        return 1

    @functools.cached_property
    def mesh(self) -> ParticleMesh:
        return ParticleMesh(self.metric, self.root.lattice.nodes, self.advection.spacing)

    @functools.cached_property
    def _against(self) -> Tensor:
        return -self.start.new_tensor([*self.advection.gain, 0])

    def momentum(self, state: Tensor) -> Tensor:
        """(B, z, y, x, 4) at t = 1."""
        velocity = self.work.buffer("velocity", (len(state), *self.start.shape), state)
        self.root.synthesise(state, velocity)
        return self.metric.inverse(velocity[:, 0], constants.SPECTRAL_FLOOR[0])

    def _shot(self, mesh: ParticleMesh, momentum: Tensor, noise: Tensor | None) -> Tensor:
        shot = mesh.shoot(momentum.flatten(1, 3), self.steps, -1, None if noise is None else -noise.flip(1))
        return _drift(shot) if noise is None else _drift(shot) + noise

    def increments(self, state: Tensor, noise: Tensor | None) -> Tensor:
        if noise is not None or not state.is_cpu:
            return self._shot(self.mesh, self.momentum(state), noise)
        # A level's first state is shot to calibrate the data term, and is then evaluated. A GPU would wait to compare.
        if self._last is None or not torch.equal(state, self._last[0]):
            self._last = None
            self._last = state.clone(), self._shot(self.mesh, self.momentum(state), None)
        return self._last[1]

    def geodesic(self, momentum: Tensor, most_steps: int) -> tuple[DiscreteFlow, float]:
        """The flow in as many steps as keep its energy, and the share by which that still drifts."""
        self._last = None
        shoot = functools.partial(self.mesh.shoot, momentum.flatten(1, 3), time=-1)
        shot = conserving(shoot, self.steps, most_steps)
        return self.flow_of(_drift(shot)), energy_drift(shot.squared_speeds)

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        (kinetic, gradient), increments = ops.kinetic(state), self.increments(state, noise)
        path, gain = self.advection.trace(increments, self.start, True, self.work), self.advection.gain
        mismatch, force = self.at_end(path[:, -1].contiguous())
        carried = ops.trace_adjoint(increments, self.start, path, force, True, self.work, gain)[1]
        assert carried is not None
        self.root.add_transpose(carried[:, None] * self._against, gradient)
        return Evaluation(kinetic, mismatch, gradient)

    def reparametrise(self, state: Tensor) -> Tensor:
        return state  # a geodesic has constant speed


def _drift(shot: Trajectory) -> Tensor:
    return shot.velocities.flip(1).div_(shot.velocities.shape[1])


class ExactShootingProblem(ShootingProblem):
    """With the exact gradient, for steppers that measure the energy's curvature. It costs three times as much."""

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        kinetic, gradient = ops.kinetic(state)
        with torch.enable_grad():
            momentum = self.momentum(state).requires_grad_()
            increments = self._shot(self._recording, momentum, noise)
        mismatch, momenta, _ = self.momenta(increments.detach())
        (by_momentum,) = torch.autograd.grad(increments, momentum, momenta)
        self.root.add_transpose(self.metric.inverse(by_momentum, constants.SPECTRAL_FLOOR[0])[:, None], gradient)
        return Evaluation(kinetic, mismatch, gradient)

    @functools.cached_property
    def _recording(self) -> ParticleMesh:
        return _RecordingMesh(self.mesh)


class _RecordingMesh(ParticleMesh):
    """Autograd keeps only the particles of each step, and the fused kernels run in both directions."""

    def __init__(self, plain: ParticleMesh) -> None:
        self.plain, self.nodes, self.spacing = plain, plain.nodes, plain.spacing

    def rates(self, field: Tensor, q: Tensor, p: Tensor) -> Any:
        return _Hamiltonian.apply(self.plain, functools.partial(self.plain.rates, field), q, p)

    def change(self, q: Tensor, p: Tensor) -> Any:
        return _Hamiltonian.apply(self.plain, self.plain.change, q, p)


class _Hamiltonian(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mesh: ParticleMesh, change: Change, q: Tensor, p: Tensor) -> Sequence[Tensor]:
        ctx.mesh, ctx.change = mesh, change
        ctx.save_for_backward(q, p)
        return change(q, p)

    @staticmethod
    def backward(ctx: Any, on_dq: Tensor, on_dp: Tensor, on_velocity: Tensor | None = None) -> tuple[Any, ...]:
        mesh, (q, p) = ctx.mesh, ctx.saved_tensors
        on_q, on_p = change_adjoint(ctx.change, q, p, on_dq, on_dp, min(mesh.spacing), _NUDGE)
        if on_velocity is not None:
            value, pull = mesh.rates(mesh.kernel(on_velocity.contiguous()), q, p)
            on_q, on_p = on_q - pull, on_p + value
        return None, None, on_q, on_p
