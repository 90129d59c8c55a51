"""`lddmm check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lddmm_torch.cli import options

EXAMPLES = "lddmm check fixed.nii.gz moving.nii.gz 0GenericAffine.mat --then 1Warp.nii.gz -o audit"


def command(
    fixed: Annotated[Path, Argument(metavar="FIXED", help="The image that stayed.")],
    moving: Annotated[Path, Argument(metavar="MOVING", help="The image that was brought on to it.")],
    transform: Annotated[str, Argument(metavar="TRANSFORM", help="From any tool, as `lddmm apply` takes it.")],
    output: options.OutputDirectory,
    *,
    then: Annotated[
        list[str] | None, Option(metavar="TRANSFORM", help="The moving image goes on through this. May be repeated.")
    ] = None,
    fixed_mask: Annotated[Path | None, Option(help="Only voxels above zero count.")] = None,
    moving_mask: Annotated[Path | None, Option(help="Only voxels above zero count.")] = None,
    moving_labels: Annotated[Path | None, Option(help="Labels to carry along.")] = None,
    fixed_labels: Annotated[Path | None, Option(help="Labels to score them against.")] = None,
    spacing: options.Spacing = None,
    outputs: options.Outputs = None,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    device: options.Device = "auto",
    threads: options.Threads = None,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Judge a transform from any tool, and write its error map, its verdict and a report to a directory."""
    from lddmm_torch.cli.registering import register_files
    from lddmm_torch.images.check import CHECKING
    from lddmm_torch.images.results.outputs import choose_outputs
    from lddmm_torch.io.transforms.routes import Route

    route = Route.parse([transform, *(then or [])])
    register_files(
        {"source": fixed, "mask": fixed_mask, "labels": fixed_labels, "spacing": spacing or 1.0},
        {"source": moving, "mask": moving_mask, "labels": moving_labels, "spacing": spacing or 1.0},
        output,
        CHECKING,
        outputs=choose_outputs(outputs),
        sources=route.files,
        checked=route,
        report=report,
        device=device,
        threads=threads,
        quiet=quiet,
        overwrite=overwrite,
    )
