"""`lddmm series`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from lddmm_torch.cli import options
from lddmm_torch.errors import RegistrationError

EXAMPLES = """
lddmm series bold.nii.gz -o motion --transform rigid --reference sbref.nii.gz
lddmm series dwi.nii.gz -o motion --transform rigid --bvecs dwi.bvec
"""


def command(
    series: Annotated[Path, Argument(metavar="FILE", help="A 4D image.")],
    output: options.OutputDirectory,
    *,
    transform: options.Transform = None,
    reference: Annotated[
        str, Option(metavar="N|mean|FILE", help="The frame that stays, from 0; the frames' mean; or another image.")
    ] = "0",
    interpolation: Annotated[Literal["linear", "cubic"], Option(help="Of the written frames.")] = "linear",
    bvecs: Annotated[Path | None, Option(help="FSL's b-vectors. They are rotated into warped.bvec.")] = None,
    mask: Annotated[Path | None, Option(help="Only voxels above zero count. It lies on the reference.")] = None,
    preset: options.Preset = "default",
    config: options.Config = None,
    similarity: options.Similarity = None,
    fill: options.Fill = None,
    report: Annotated[bool, Option("--report", help="Also write report.html.")] = False,
    device: options.Device = "auto",
    threads: options.Threads = None,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Register each frame of a series to a reference, to correct or to follow its motion."""
    import torch

    from lddmm_torch.cli.progress import progress_bar
    from lddmm_torch.images.registration import Registration
    from lddmm_torch.io.output import require_replaceable
    from lddmm_torch.studies.series.run import TABLE, register_series

    solver = options.Solver(preset, config, similarity)
    registration = Registration(solver.settings(transform=transform, fill=fill), device=device)
    require_replaceable(output, overwrite=overwrite, inputs=solver.inputs(output), names=["config.yaml"])
    if threads:
        torch.set_num_threads(threads)
    target: Any = int(reference) if reference.isdecimal() else "mean" if reference.lower() == "mean" else reference
    with progress_bar(quiet) as bar:
        rows = register_series(
            series,
            output,
            registration,
            reference=target,
            mask=mask,
            interpolation=interpolation,
            bvecs=bvecs,
            report=report,
            overwrite=overwrite,
            progress=bar,
        )
    if not quiet:
        worst = max(rows, key=lambda row: row["mean_displacement"])
        most = f"frame {worst['frame']} moved most, by {worst['mean_displacement']:.3g} on average"
        print(f"Wrote {output}: {len(rows)} frames; {most}")
    if failed := sum(row["verdict"] == "failed" for row in rows):
        raise RegistrationError(f"{failed} of {len(rows)} frames failed; see {output / TABLE}")
