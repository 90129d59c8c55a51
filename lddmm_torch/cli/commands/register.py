"""`lddmm register`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lddmm_torch.cli import options

EXAMPLES = """
lddmm register fixed.nii.gz moving.nii.gz -o out --report
lddmm register t1.nii.gz ct.nii.gz -o out --transform rigid --similarity mi
"""


def command(
    fixed: Annotated[Path, Argument(metavar="FIXED", help="The image that stays: a file or a DICOM folder.")],
    moving: Annotated[Path, Argument(metavar="MOVING", help="The image that is brought on to it.")],
    output: options.OutputDirectory,
    *,
    job: options.Job,
    solver: options.Solver,
    fixed_mask: Annotated[Path | None, Option(help="Only voxels above zero count.")] = None,
    moving_mask: Annotated[Path | None, Option(help="Only voxels above zero count.")] = None,
    moving_labels: Annotated[Path | None, Option(help="Labels to carry along. See --label-weight.")] = None,
    fixed_labels: Annotated[Path | None, Option(help="Labels to score them against.")] = None,
    fixed_points: Annotated[Path | None, Option(help="Landmarks that guide the registration.")] = None,
    moving_points: Annotated[Path | None, Option(help="Their partners, in the same order.")] = None,
    channel: Annotated[
        list[tuple] | None,
        Option(metavar="FIXED MOVING", help="Another pair of images to match. May be repeated."),
    ] = None,
    fixed_volume: Annotated[int | None, Option(metavar="N", help="Which volume of a series, from 0.")] = None,
    moving_volume: Annotated[int | None, Option(metavar="N", help="Which volume of a series, from 0.")] = None,
    spacing: options.Spacing = None,
    plane: options.Plane = None,
    tensor: Annotated[bool, Option("--tensor", help="The images hold diffusion tensors: match those.")] = False,
    symmetric: Annotated[bool, Option("--symmetric", help="Allow a mismatch at both ends of the string.")] = False,
    shooting: Annotated[bool, Option("--shooting", help="Find a geodesic, and write its momentum.")] = False,
    keep_strings: Annotated[bool, Option("--keep-strings", help="Also write each string's warp and momenta.")] = False,
    outputs: options.Outputs = None,
    report: Annotated[bool, Option("--report", help="Also write report.html.")] = False,
    device: options.Device = "auto",
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Register two images, and write the warp, its inverse and the warped image to a directory."""
    from lddmm_torch.cli.registering import register_files
    from lddmm_torch.images.results.outputs import choose_outputs

    switches = {"tensors": tensor, "symmetric": symmetric, "shooting": shooting, "keep_strings": keep_strings}
    settings = solver.settings(**job.changes(outputs), **{name: True for name, is_on in switches.items() if is_on})
    given = {
        "source": (fixed, moving),
        "mask": (fixed_mask, moving_mask),
        "labels": (fixed_labels, moving_labels),
        "points": (fixed_points, moving_points),
        "channels": tuple([Path(pair[side]) for pair in channel or ()] for side in (0, 1)),
        "volume": (fixed_volume, moving_volume),
        "spacing": (spacing or 1.0,) * 2,
    }
    register_files(
        {key: pair[0] for key, pair in given.items()},
        {key: pair[1] for key, pair in given.items()},
        output,
        settings,
        outputs=choose_outputs(outputs),
        sources=solver.inputs(output),
        plane=plane,
        report=report,
        device=device,
        threads=threads,
        scheduler=scheduler,
        quiet=quiet,
        overwrite=overwrite,
    )
