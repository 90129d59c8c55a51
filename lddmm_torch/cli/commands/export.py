"""`lddmm export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

EXAMPLES = "lddmm export out -o ants"


def command(
    result: Annotated[Path, typer.Argument(metavar="DIR", help="A result of lddmm register or lddmm match.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write into.")],
    tool: Annotated[Literal["ants", "fsl"], typer.Option("--format", help="Whose files to write.")] = "ants",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier export.")] = False,
) -> None:
    """Write a registration as the affine and warps of ANTs, or as the fields of FSL."""
    from lddmm_torch.io.transforms.export import export_result

    for path in export_result(result, output, tool, overwrite=overwrite):
        typer.echo(path)
