"""What `lddmm register` does, in the order that wastes least: refuse early, and read the files while torch loads."""

import logging
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from lddmm_torch.cli.progress import progress_bar
from lddmm_torch.errors import RegistrationError
from lddmm_torch.images.components import Components
from lddmm_torch.images.prepare.inputs import Subject
from lddmm_torch.images.prepare.pair import Sources, is_section, load_pair, load_subjects, open_pair
from lddmm_torch.images.registration import register_prepared
from lddmm_torch.images.results.outputs import file_names
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.stopwatch import Progress
from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.io.output import require_replaceable, result_directory
from lddmm_torch.io.replacing import REPORT

if TYPE_CHECKING:
    from lddmm_torch.images.results.result import RegistrationResult
    from lddmm_torch.images.sections.result import SectionResult
    from lddmm_torch.images.uncertainty.ensemble import Mapper
    from lddmm_torch.io.transforms.routes import Route


def register_files(
    fixed: Sources,
    moving: Sources,
    directory: Path,
    settings: Settings,
    *,
    outputs: tuple[str, ...],
    sources: Sequence[Path] = (),
    checked: "Route | None" = None,
    plane: str | None = None,
    report: bool = False,
    device: str = "auto",
    threads: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    overwrite: bool = False,
) -> None:
    """Register two subjects. `sources` are any other inputs. With a route to be `checked`, judge that instead."""
    started = time.perf_counter()
    inputs = [*fixed.values(), *moving.values(), *fixed.get("channels", ()), *moving.get("channels", ()), *sources]
    require_replaceable(directory, overwrite=overwrite, inputs=inputs, names=file_names(outputs, settings.is_linear))

    with ExitStack() as stack:
        folder = stack.enter_context(result_directory(directory, overwrite=overwrite, inputs=inputs))
        opened = open_pair(fixed, moving, settings)
        if quiet:
            logging.getLogger("lddmm_torch").setLevel(logging.ERROR)
        progress = stack.enter_context(progress_bar(quiet))
        if not checked and is_section(opened[0]["source"].header.grid, opened[1]["source"].header.grid, plane):
            section = _placed(load_subjects(*opened, settings), settings, device, plane, progress, threads)
            _write_section(section, folder, outputs, report)
            stack.close()
            return _conclude(section, directory, started, quiet)
        with ThreadPoolExecutor(1) as reader:
            reading = reader.submit(load_pair, *opened, settings)
            import torch

            from lddmm_torch.images.results.storage import write_result

            pair = reading.result()
        if threads:
            torch.set_num_threads(threads)
        mapper: Mapper = map
        if scheduler:
            from lddmm_torch.studies.cluster import cluster_mapper

            mapper = stack.enter_context(cluster_mapper(scheduler))
        loading = time.perf_counter() - started
        grids = [side.subject.image.grid for side in reversed(pair)]
        components = Components(checked=checked.for_images(*grids), checked_name=str(checked)) if checked else None
        result = register_prepared(*pair, settings, device, progress, mapper, components)
        del pair, reading
        result = replace(result, timings={"loading": loading, **result.timings})
        progress("writing", 0)
        write_result(result, folder, outputs)
        if report:
            from lddmm_torch.report.page import write_report

            progress("report", 0)
            write_report(result, folder / REPORT)
    return _conclude(result, directory, started, quiet)


def _placed(
    subjects: tuple[Subject, Subject],
    settings: Settings,
    device: str,
    plane: str | None,
    progress: Progress,
    threads: int | None,
) -> "SectionResult":
    import torch

    from lddmm_torch.images.sections.placing import place_section

    if threads:
        torch.set_num_threads(threads)
    return place_section(*subjects, settings, device, plane, progress)


def _write_section(result: "SectionResult", folder: Path, outputs: tuple[str, ...], report: bool) -> None:
    from lddmm_torch.images.sections.result import write_section

    write_section(result, folder, outputs)
    if report:
        from lddmm_torch.report.page import write_report

        write_report(result._in_plane, folder / REPORT)


def _conclude(result: "RegistrationResult | SectionResult", directory: Path, started: float, quiet: bool) -> None:
    if not quiet:
        print(_summary(result, directory, time.perf_counter() - started))
    if result.verdict == "failed":
        raise RegistrationError(f"registration failed; its result is kept in {directory}")


def _summary(result: "RegistrationResult | SectionResult", directory: Path, seconds: float) -> str:
    parts = [f"{result.folded_voxels} folded voxels"]
    if result.dice:
        parts.insert(0, f"Dice {sum(result.dice.values()) / len(result.dice):.3f}")
    if error := getattr(result, "expected_error", None):
        parts.insert(0, f"expected error {error.in_words(length_unit(result.moving))}")
    if result.verdict:
        parts.insert(0, f"verdict {result.verdict}")
    if (spread := getattr(result, "spread", None)) is not None:
        parts.append(f"{spread.energies.shape[1]} strings with noise {spread.noise:.3g}")
        if spread.tempering is not None:
            parts.append(f"effective sample size {spread.effective_sample_size:.1f}")
            parts.append(f"weights tempered by the power {spread.tempering:.2g}")
    return f"Wrote {directory} in {seconds:.1f} s: {', '.join(parts)}"
