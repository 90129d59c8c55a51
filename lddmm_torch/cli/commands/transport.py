"""`lddmm transport`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, echo

from lddmm_torch.cli import options

EXAMPLES = "lddmm transport change link -o carried"


def command(
    change: Annotated[Path, Argument(metavar="CHANGE", help="A result that holds one subject's change.")],
    along: Annotated[Path, Argument(metavar="ALONG", help="A result that links that subject to another.")],
    output: options.OutputDirectory,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Carry one subject's change to another subject or to a template. lddmm shoot then applies it."""
    from lddmm_torch.io.output import result_directory
    from lddmm_torch.io.replacing import RECORD

    with result_directory(output, overwrite=overwrite, inputs=[change / RECORD, along / RECORD]) as staging:
        from lddmm_torch.geodesics.transport import parallel_transport

        carried = parallel_transport(change, along, device=device)
        carried._write(staging, change=change, along=along)
    echo(f"Wrote {output}: a geodesic of length {carried.distance:.4g} for each unit of time")
