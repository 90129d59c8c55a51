"""Carrying the frames of a series along a route through their motion, each with one interpolation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.applying.images import Warping, require_room, warped
from lddmm_torch.io.images.files import NIFTI, write_like
from lddmm_torch.io.images.gradients import Gradients
from lddmm_torch.io.images.nifti import write_nifti
from lddmm_torch.io.images.nifti_headers import nifti_header
from lddmm_torch.io.images.series import seekable
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.io.transforms.routes import Route
from lddmm_torch.transforms.rotations import best_rotation, subject_points


def apply_to_frames(job: Warping, route: Route, progress: Callable[[str, float], None]) -> None:
    """A series goes frame by frame. Backwards, one image is brought into every frame."""
    series, file = route.series, job.file
    assert series is not None
    count, is_still = len(series.frames), series.backwards and file.header.channels == 1
    if not is_still and not (file.header.is_series and file.header.channels == count):
        held = f"{file.header.channels} frames" if file.header.is_series else "one image"
        advice = f"the transform of one frame is a file such as {series.frames[0].path}"
        raise InputError(f"{file.name}: holds {held}, but {series.path} is the result for {count} frames; {advice}")
    header = replace(file.header, grid=job.written, channels=count, dtype=job.dtype, kind="series")
    is_streamed = has_suffix(job.output, *NIFTI)
    require_room(replace(file.header, channels=1 if is_streamed else count), job.grid)
    with atomic_file(job.output) as output, TemporaryDirectory(dir=output.parent) as scratch:
        source = file.read() if is_still else seekable(file, Path(file.name), Path(scratch))

        def frames() -> Iterator[np.ndarray]:
            for number, transform in enumerate(route.for_frames(file.header.grid, job.grid)):
                frame = source if isinstance(source, Image) else source.read(number)
                yield warped(replace(job, transform=transform), frame).array.reshape(job.written.shape)
                progress(f"{number + 1} of {count} frames", (number + 1) / count)

        if is_streamed:
            write_nifti(nifti_header(header), frames(), output)
        else:
            write_like(Image(np.stack(list(frames()), -1), job.written, str(job.output)), output, header)


def turned_gradients(job: Warping, route: Route, gradients: Gradients) -> Gradients:
    """Each turns as the whole subject does in its frame."""
    start, first = job.file.header.grid, job.file.read(0)
    points = subject_points(job.transform.resample(first, job.grid), None)
    maps = route.for_frames(start, job.grid) if route.series else [job.transform] * len(gradients.vectors)
    return gradients.turned([best_rotation(points, each.map_points(points)) for each in maps])
