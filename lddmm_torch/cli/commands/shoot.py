"""`lddmm shoot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from lddmm_torch.cli import options

FORMAT, FORMAT_VERSION = "lddmm-shot", 1

EXAMPLES = "lddmm shoot ageing --time 85 -o at85"


def command(
    folder: Annotated[
        Path, Argument(metavar="FOLDER", help="A result of register, match, regress or transport, or a mode of pca.")
    ],
    output: options.OutputDirectory,
    time: Annotated[
        float,
        Option(
            metavar="T", help="0 is the moving image or the source, and 1 the match. A regression has its own unit."
        ),
    ] = 1.0,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Follow a geodesic to any time, also beyond its ends."""
    from lddmm_torch.io.output import result_directory, write_record
    from lddmm_torch.io.replacing import RECORD

    with result_directory(output, overwrite=overwrite, inputs=[folder / RECORD]) as staging:
        from lddmm_torch.geodesics.base import Geodesic

        Geodesic.of(folder, device=device)._write_at(time, staging)
        write_record(staging, FORMAT, FORMAT_VERSION, {"geodesic": folder, "time": time})
    echo(f"Wrote {output}: {folder} at time {time:g}")
