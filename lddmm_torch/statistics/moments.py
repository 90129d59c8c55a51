"""The method of moments: match the mean and variance of every coordinate or voxel to those of simulations."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter
from scipy.optimize import lsq_linear
from torch import Tensor

from lddmm_torch.shapes.model import batches
from lddmm_torch.statistics.simulators import Simulator
from lddmm_torch.strings.tube import Tube

_FIRST_PATH = 2**31  # clear of the paths of `sample_shapes`: data sampled with the same seed must not share its noise
_NUDGE = 0.02
_GROUPS, _REFITTING_ROUNDS, _MOST_VOXELS = 15, 4, 2**20
_NEARBY_FREQUENCIES = 2  # the width over which a power is averaged; some fifty estimate it to a fifth
_LONGEST_STEP = 0.5  # in the logarithm of a parameter


@dataclass(frozen=True)
class Parameters:
    template: Tensor
    noise: float
    kernel_width: float


class MomentFit:
    """Residuals of the moments, in units that make each about 1/√n from sampling alone.

    The simulations keep their noise paths, so the residuals are smooth in the parameters.

    Args:
        observed: (n, *template.shape).
        free_template: whether the template is fitted too. It then takes up the means, and only variances are left.
        are_images: whether to allow for a variance that is the same in every voxel and comes from no deformation.
    """

    def __init__(
        self, observed: Tensor, simulator: Simulator, simulations: int, *, free_template: bool, are_images: bool
    ) -> None:
        self.observed, self.simulator = observed, simulator
        self.paths = range(_FIRST_PATH, _FIRST_PATH + simulations)
        self.free_template, self.are_images = free_template, are_images
        self.variance, self.mean = (moment.double() for moment in torch.var_mean(observed, dim=0))
        self.scale = math.sqrt(self.variance.mean()) or 1.0

    def _stack(self, means: Tensor, variances: Tensor) -> np.ndarray:
        variances = (variances - variances.mean() * self.are_images) / (math.sqrt(2) * self.scale**2)
        blocks = [variances] if self.free_template else [variances, means / self.scale]
        return torch.stack(blocks).flatten().numpy()

    @cached_property
    def _signal_shares(self) -> np.ndarray:
        """At each frequency, how much of the mean's power is not the luck of the sample: Wiener's filter."""
        count, axes = len(self.observed), range(1, self.mean.ndim)
        luck = sum(dctn((one - self.mean).numpy(), axes=axes) ** 2 for one in self.observed) / (count * (count - 1))
        power = dctn(self.mean.numpy(), axes=axes) ** 2
        luck, power = (gaussian_filter(x, _NEARBY_FREQUENCIES, axes=axes) for x in (luck, power))
        return (1 - luck / power.clip(min=1e-300)).clip(min=0)

    def _trusted(self, templates: Tensor, means: Tensor) -> Tensor:
        """Undoing the blur of a mean image would also enlarge its noise, so it is undone only where it has signal."""
        if not self.are_images:
            return templates
        axes = range(1 - self.mean.ndim, 0)
        change = dctn((templates - means).numpy(), axes=axes) * self._signal_shares
        return means + torch.from_numpy(idctn(change, axes=axes))

    def _moments(self, at: Parameters, shares: np.ndarray | float = 1.0) -> tuple[Tensor, Tensor]:
        amplitudes = at.noise * torch.tensor(shares, dtype=torch.float64).sqrt()
        moments = Tube()
        for batch in self.simulator.ends(at.template, amplitudes, at.kernel_width, self.paths):
            moments.add(batch.double()[..., None])
        return moments.mean[..., 0], moments.covariance[..., 0, 0]

    def residuals(self, at: Parameters, shares: np.ndarray | float = 1.0) -> tuple[np.ndarray, Tensor]:
        """The residuals, and the error of the mean. Each node's variance is noise² times its share."""
        mean, variance = self._moments(at, shares)
        return self._stack(mean - self.mean, variance - self.variance), mean - self.mean

    def _refitted(self, at: Parameters, means: Tensor, variances: Tensor) -> np.ndarray:
        """The residuals of G samples' moments, each with its own template. These share their flows, as channels."""
        templates = at.template + means - self.mean
        for _ in range(_REFITTING_ROUNDS):
            mean, variance = (x.view_as(means) for x in self._moments(replace(at, template=templates.flatten(0, 1))))
            templates = self._trusted(templates - (mean - means), means)
        return np.stack([self._stack(self.mean, miss) for miss in variance - variances])

    def _jackknife(self, at: Parameters, response: np.ndarray) -> np.ndarray:
        """`standard_errors` where an image's template shares the luck of the sample."""
        count, residuals = len(self.observed), []
        groups = min(count, _GROUPS)
        for some in batches(range(groups), _MOST_VOXELS // self.mean.numel()):
            rests = [torch.var_mean(self.observed[torch.arange(count) % groups != g], dim=0) for g in some]
            variances, means = (torch.stack(moment).double() for moment in zip(*rests, strict=True))
            residuals.append(self._refitted(at, means, variances) @ response.T)
        return np.concatenate(residuals).std(0) * math.sqrt((groups - 1) * (1 + count / len(self.paths)))

    def standard_errors(self, response: np.ndarray) -> np.ndarray:
        """Of estimates that change by `response` @ residuals, from each observation's own pull on the moments."""
        centred = (one - self.mean for one in self.observed)
        pulls = np.stack([response @ self._stack(one, one.square() - self.variance) for one in centred])
        return pulls.std(axis=0, ddof=1) * math.sqrt(1 / len(pulls) + 1 / len(self.paths))

    def solve(self, at: Parameters, *, free_width: bool, rounds: int) -> tuple[Parameters, np.ndarray]:
        """Gauss-Newton in log noise and log width, in turn with steps of the template against the error of the mean.

        Returns:
            The parameters, and the relative standard errors of the noise and, if it is free, the width.
        """

        def scaled(logs: np.ndarray) -> Parameters:
            return Parameters(at.template, at.noise * math.exp(logs[0]), at.kernel_width * math.exp(logs[1:].sum()))

        pace, last_miss = 1.0, math.inf
        for _ in range(rounds):
            residuals, error = self.residuals(at)
            nudges = _NUDGE * np.eye(1 + free_width)
            jacobian = np.stack([self.residuals(scaled(nudge))[0] - residuals for nudge in nudges], axis=1) / _NUDGE
            response = np.linalg.pinv(np.nan_to_num(jacobian))
            step = np.nan_to_num(-response @ residuals).clip(-_LONGEST_STEP, _LONGEST_STEP)
            at, miss = scaled(step), float(error.square().mean().sqrt()) * self.free_template
            if self.free_template:
                pace, last_miss = pace / 2 if miss > 1.5 * last_miss else pace, miss
                at = Parameters(self._trusted(at.template - pace * error, self.mean), at.noise, at.kernel_width)
            if np.abs(step).max() < 2e-3 and miss < 0.01 * self.scale:
                break
        felt = np.linalg.norm(jacobian, axis=0) > 1e-4
        errors = (
            self._jackknife(at, response) if self.are_images and self.free_template else self.standard_errors(response)
        )
        return at, np.where(felt, errors, np.inf)

    def local_noise(self, at: Parameters) -> np.ndarray:
        """Each node's amplitude, or NaN where the data cannot tell it from its neighbours' or does not feel it.

        Variances are close to linear in the squared amplitudes, so this is non-negative least squares. A prior of unit
        spread about the common amplitude holds the nodes that the data leaves free.
        """
        nodes = self.simulator.centres.shape[:-1]
        count, prior = math.prod(nodes), 1 / math.sqrt(len(self.observed))
        base = self.residuals(at)[0]
        jacobian = np.stack([self.residuals(at, 1 + unit.reshape(nodes))[0] - base for unit in np.eye(count)], axis=1)
        system = np.vstack([jacobian, prior * np.eye(count)])
        shares, residuals = np.ones(count), base
        for _ in range(3):
            wanted = np.concatenate([jacobian @ shares - residuals, np.full(count, prior)])
            shares = lsq_linear(system, wanted, bounds=(0, np.inf), method="bvls").x.clip(min=0)
            residuals = self.residuals(at, shares.reshape(nodes))[0]
        resolved = np.diag(np.linalg.solve(system.T @ system, jacobian.T @ jacobian)) > 0.8
        return np.where(resolved, at.noise * np.sqrt(shares), np.nan).reshape(nodes)
