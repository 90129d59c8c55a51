"""Following a subject through the frames of a series, each frame starting from its neighbour."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lddmm_torch.errors import InputError, RegistrationError
from lddmm_torch.geometry.image import Image
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.prepare.normalise import prepare_pair
from lddmm_torch.images.registration import Registration, register_prepared
from lddmm_torch.images.results.verdict import GRADES, Verdict
from lddmm_torch.io.images.files import ImageFile
from lddmm_torch.io.messages import one_line
from lddmm_torch.studies.entry import noted_warnings
from lddmm_torch.studies.series.motion import MotionMeter
from lddmm_torch.transforms.base import AffineTransform, Transform

_GOOD = Verdict("good")


@dataclass(frozen=True)
class Tracked:
    """A frame, and the transform from the reference to it. One that failed has that of its neighbour."""

    number: int
    image: Image
    transform: Transform
    verdict: Verdict = _GOOD
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Tracker:
    series: ImageFile
    registration: Registration
    mask: Image | None

    @property
    def is_linear(self) -> bool:
        return self.registration.settings.is_linear

    def frame(self, number: int) -> Image:
        return replace(self.series.read(number), name=f"frame {number}")

    def follow(self, first: int, reference: Image | None = None) -> Iterator[Tracked]:
        """One frame, those after it, and then those before it, backwards. With no reference, that frame is it."""
        fixed = Subject(reference or self.frame(first), self.mask)
        with noted_warnings():  # a reference that cannot be used is the whole run's fault, and not each frame's
            prepare_pair(fixed, fixed, self.registration.settings)
        start = self._next(fixed, first, self._identity) if reference else Tracked(first, fixed.image, self._identity)
        yield start
        for numbers in range(first + 1, self.series.header.channels), range(first - 1, -1, -1):
            found = start
            for number in numbers:
                yield (found := self._next(fixed, number, found.transform))

    @property
    def _identity(self) -> AffineTransform:
        return AffineTransform(np.eye(self.series.header.grid.ndim + 1))

    def _next(self, fixed: Subject, number: int, neighbour: Transform) -> Tracked:
        frame = self.frame(number)
        found = self._register(fixed, number, frame, neighbour)
        if not isinstance(neighbour, AffineTransform) and self._is_nearer_rest(fixed.image, found, neighbour):
            found = self._register(fixed, number, frame, self._identity)
        if found.verdict != "good":  # after a jolt the neighbour is no guide
            found = min(
                found, self._register(fixed, number, frame, None), key=lambda one: GRADES.index(one.verdict.grade)
            )
        return replace(found, transform=neighbour) if found.verdict == "failed" else found

    def _is_nearer_rest(self, reference: Image, found: Tracked, neighbour: Transform) -> bool:
        """Whether rest would have been the better start. A descent never quite undoes a needless one.

        It is not enough that rest fits better, since a repeating pattern that has moved by a whole cell fits it too.
        """
        maps, counted = (self._identity, found.transform, neighbour), True if self.mask is None else self.mask.array > 0
        gaps = (each.resample(found.image, reference.grid).array.astype(np.float32) - reference.array for each in maps)
        at_rest, reached, at_start = (np.nansum(np.square(gap), where=counted) for gap in gaps)
        if at_rest >= at_start:
            return False
        if reached - at_rest > at_start - reached:  # the descent is stuck
            return True
        points = MotionMeter(reference, self.mask).points
        rest, end, start = (each.map_points(points) for each in maps)
        return bool(np.linalg.norm(end - rest) < np.linalg.norm(end - start))

    def _register(self, fixed: Subject, number: int, frame: Image, start: Transform | None) -> Tracked:
        """With no start, the registration searches for one."""
        settings, components = self.registration.settings, self.registration.components
        if isinstance(start, AffineTransform):
            settings = replace(settings, init=tuple(map(tuple, start.matrix.tolist())))
        elif start is not None:
            settings, components = replace(settings, init="none"), replace(components, init=start)
        try:
            with noted_warnings():  # the result notes them too
                pair = prepare_pair(fixed, Subject(frame), settings)
        except InputError as error:  # a blank frame, say
            return Tracked(number, frame, self._identity, Verdict("failed", [one_line(error)]))
        try:
            result = register_prepared(*pair, settings, self.registration.device, components=components, warn=False)
        except RegistrationError as error:
            return Tracked(number, frame, self._identity, Verdict("failed", [one_line(error)]))
        transform = result.affine if self.is_linear else result.transform
        return Tracked(number, frame, transform, result.verdict or _GOOD, result.warnings)
