"""The entry point for images."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from lddmm_torch.errors import InputError
from lddmm_torch.images.components import Components, separated
from lddmm_torch.images.prepare.normalise import Prepared, prepare_pair
from lddmm_torch.images.prepare.pair import is_section, load_subjects
from lddmm_torch.images.settings import Settings, choose_settings
from lddmm_torch.images.stopwatch import Progress, Stopwatch
from lddmm_torch.io.refusals import PathLike

if TYPE_CHECKING:
    import torch

    from lddmm_torch.images.results.result import RegistrationResult
    from lddmm_torch.images.uncertainty.ensemble import Mapper
    from lddmm_torch.nn.noise import NoiseField


class Registration:
    """Registers pairs of 2D or 3D images, by minimising ½∫|u|² dt + D/λ² over the velocities u of a flow.

    Args:
        preset: "fast", "default", "accurate", or the `settings` of an earlier result.
        config: a YAML file of settings, which change the preset's.
        device: where the solver runs; "auto" takes a GPU if there is one.
        **settings: change single settings in turn, such as `similarity="mi"` or `strings=8`. Unknown ones are refused.
            `kernel`, `similarity` and `noise` may also be modules, whose lengths are in world units. `init` may also
            be any `Transform`, or a layer's displacement (B, d, *spatial) on the fixed grid.
    """

    components = Components()

    def __init__(
        self,
        preset: str | Settings = "default",
        *,
        config: PathLike | None = None,
        device: str | torch.device = "auto",
        **settings: Any,
    ) -> None:
        self.components, settings = separated(settings)
        self.settings, self.device = choose_settings(preset, config, settings), device
        if self.components.noise is not None and self.settings.chosen_method == "beg":
            self.settings = replace(self.settings, method="zero-temperature")

    @property
    def kernel(self) -> torch.nn.Module:
        """The kernel that was given, or else the one that the settings describe for voxels of size 1."""
        from lddmm_torch.images.kernels import default_kernel

        return default_kernel(self.settings) if self.components.kernel is None else self.components.kernel

    @property
    def similarity(self) -> torch.nn.Module:
        """The similarity that was given, or else the one that the settings describe for voxels of size 1."""
        from lddmm_torch.images.model import default_similarity

        return default_similarity(self.settings) if self.components.similarity is None else self.components.similarity

    @property
    def noise(self) -> NoiseField | None:
        """The noise field that was given. Without one, strings get an `nn.BSplineNoise` that is made for each pair."""
        return self.components.noise

    def __call__(
        self,
        fixed: Any,
        moving: Any,
        *,
        fixed_mask: Any = None,
        moving_mask: Any = None,
        fixed_labels: Any = None,
        moving_labels: Any = None,
        fixed_points: Any = None,
        moving_points: Any = None,
        channels: Sequence[tuple[Any, Any]] = (),
        spacing: ArrayLike = 1.0,
        plane: str | None = None,
        progress: Callable[[str, float], None] | None = None,
    ) -> Any:
        """Find the transform that brings the moving image on to the fixed one.

        Images, masks and labels are paths, nibabel images, `Image`s, arrays or tensors. Arrays and tensors have shape
        (*spatial) or (B, channels, *spatial). The answer is a `RegistrationResult`, or a tuple of B results if B > 1.
        A 2D fixed image is sought in a 3D moving one, and gives a `SectionResult`.

        Args:
            fixed_mask: only its voxels above zero count, and likewise those of `moving_mask`.
            moving_labels: are carried along, and scored against `fixed_labels`. They steer only with `label_weight`.
            fixed_points: landmarks that steer towards `moving_points`, as files or as (N, d) world positions.
            channels: more pairs (fixed, moving) of images of the same subjects, weighted by `channel_weights`.
            spacing: of the voxels of arrays and tensors, and of pictures that state no pixel size.
            plane: of such a section, if it is known: "axial", "coronal" or "sagittal"; or "i", "j" or "k" for the
                volume's first, second or third axis across it.
            progress: called with the name of the current stage, and the share of it that is done.
        """
        if not isinstance(channels, Sequence) or any(not isinstance(p, tuple | list) or len(p) != 2 for p in channels):
            raise InputError("channels is a list of pairs (fixed, moving); their weights are channel_weights")
        batched = [fixed, fixed_mask, fixed_labels, *(pair[0] for pair in channels)]
        batched += [moving, moving_mask, moving_labels, *(pair[1] for pair in channels), self.components.init]
        settings, half = self.settings, 3 + len(channels)

        def register(item: list[Any]) -> Any:
            *inputs, init = item
            first, second = (
                {"source": image, "mask": mask, "labels": labels, "channels": more, "points": at, "spacing": spacing}
                for at, image, mask, labels, *more in ((fixed_points, *inputs[:half]), (moving_points, *inputs[half:]))
            )
            subjects, components = load_subjects(first, second, settings), replace(self.components, init=init)
            if is_section(subjects[0].image.grid, subjects[1].image.grid, plane):
                from lddmm_torch.images.sections.placing import place_section

                return place_section(*subjects, settings, self.device, plane, progress, components)
            pair = prepare_pair(*subjects, settings)
            del subjects  # huge ones have been set aside
            return register_prepared(*pair, settings, self.device, progress, components=components)

        if len(items := _items(batched)) == 1:
            return register(items[0])
        from lddmm_torch.matching.side_by_side import Room, side_by_side
        from lddmm_torch.ops.devices import choose_device

        sizes = [math.prod(x.shape[1:]) if getattr(x, "ndim", 0) > 3 else 0 for x in (fixed, moving)]
        # A user's module or callback may not be safe to share between threads.
        may_share = any(sizes) and self.components.are_built_in and not progress
        on_cpu = choose_device(self.device).type == "cpu"
        return tuple(side_by_side(register, items, Room.for_images(max(sizes)) if may_share and on_cpu else Room()))


def _is_batch(x: Any) -> bool:
    if hasattr(x, "affine") and x.ndim == 4 and not getattr(x, "is_batch", True) and x.shape[1] > 4:
        return False  # MONAI's volume, whose channels come first
    return hasattr(x, "detach") or (hasattr(x, "dtype") and x.shape[1] <= 4)


def _items(inputs: list[Any]) -> list[list[Any]]:
    """The inputs of each pair of a batch. What has no batch axis, or one of length 1, serves them all."""
    # An array with a long second axis is rather a volume whose channels come last, which is refused later.
    sizes = [len(x) if getattr(x, "ndim", 0) > 3 and _is_batch(x) else 1 for x in inputs]
    if len(set(sizes) - {1}) > 1 or 0 in sizes:
        raise InputError(f"the batches must be of one size, not of {sorted(set(sizes) - {1})} items")
    return [[x[i : i + 1] if size > 1 else x for x, size in zip(inputs, sizes, strict=True)] for i in range(max(sizes))]


def register_prepared(
    fixed: Prepared,
    moving: Prepared,
    settings: Settings,
    device: str | torch.device,
    progress: Progress | None = None,
    mapper: Mapper = map,
    components: Components | None = None,
    warn: bool = True,
) -> RegistrationResult:
    """The part of a registration that needs torch. `mapper` runs the strings. A study does not `warn`: it sums up."""
    from lddmm_torch.images.pipeline import announced, register

    watch = Stopwatch(progress)
    with solving_on(device) as chosen:
        result, _ = register(fixed, moving, settings, components or Components(), chosen, watch, mapper)
        levels = fixed.subject.levels, moving.subject.levels
        if all(levels) and _may_be_corrected(result) and not (components and components.checked):
            from lddmm_torch.images.slides.detail import with_detail

            with watch.stage("detail"):
                result = with_detail(result, *levels, watch.progress)
    return announced(result, warn)


def _may_be_corrected(result: RegistrationResult) -> bool:
    """A matrix, a geodesic, a map along one axis and a mean of strings would cease to be that."""
    settings = result.settings
    is_bound = settings.is_linear or settings.shooting or settings.along or settings.chosen_method != "beg"
    return result.fixed.grid.ndim == 2 and result.verdict != "failed" and not is_bound


@contextmanager
def solving_on(device: str | torch.device) -> Iterator[torch.device]:
    """The device, with those of torch's modes switched off that the solver cannot work under."""
    import torch

    from lddmm_torch.matching.volume import on_host
    from lddmm_torch.ops.devices import choose_device, explained_memory_errors

    chosen = choose_device(device)
    advice = "use --preset fast, raise map_spacing, mask or crop the images, or use --device cpu"
    with (
        explained_memory_errors(advice),
        torch.inference_mode(False),
        torch.no_grad(),
        on_host(),
        torch.autocast(chosen.type, enabled=False),
    ):
        yield chosen
