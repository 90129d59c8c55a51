"""`lddmm demo`."""

from pathlib import Path

import typer

from lddmm_torch.cli import options

EXAMPLES = "lddmm demo -o demo"


def command(output: options.OutputDirectory = Path("lddmm-demo")) -> None:
    """Register two made-up brain slices with noise, and write a picture and the report. Nothing is downloaded."""
    from lddmm_torch.cli.demo import PICTURE, REPORT, run_demo

    typer.echo(", ".join(f"{name}: {value}" for name, value in run_demo(output).items()))
    typer.echo(f"Picture: {output.expanduser().absolute() / PICTURE}")
    typer.echo(f"Report:  {output.expanduser().absolute() / REPORT}")
