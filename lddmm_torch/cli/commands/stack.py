"""`lddmm stack`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lddmm_torch.cli import options

EXAMPLES = "lddmm stack sections/*.tif -o stack --thickness 0.05"


def command(
    files: Annotated[list[Path], Argument(metavar="FILES", help="The sections, in the order in which they were cut.")],
    output: options.OutputDirectory,
    *,
    reference: Annotated[
        int | None, Option(metavar="N", help="The section that stays, from 0. [default: the middle one]")
    ] = None,
    volume: Annotated[Path | None, Option(help="An MRI or an atlas that guides the stack.")] = None,
    plane: options.Plane = None,
    spacing: options.Spacing = None,
    thickness: options.Thickness = None,
    margin: Annotated[
        int, Option(metavar="N", min=0, max=1_000_000, help="Pixels to add around the reference's picture.")
    ] = 0,
    device: options.Device = "auto",
    threads: options.Threads = None,
    quiet: options.Quiet = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Rebuild a volume from serial sections, which may be turned and shifted at will."""
    import torch

    from lddmm_torch.cli.progress import progress_bar
    from lddmm_torch.studies.stack.run import build_stack

    if threads:
        torch.set_num_threads(threads)
    with progress_bar(quiet) as bar:
        record = build_stack(
            files,
            output,
            reference=reference,
            volume=volume,
            plane=plane,
            spacing=spacing,
            thickness=thickness,
            margin=margin,
            device=device,
            overwrite=overwrite,
            progress=bar,
        )
    if not quiet:
        print(f"Wrote {output}: {len(files)} sections, {len(record['flagged'])} flagged")
