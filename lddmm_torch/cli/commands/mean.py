"""`lddmm mean`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from lddmm_torch.cli import shape_options as options


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILES", help="Landmark sets; a file may hold several.")],
    output: options.Output,
    method: Annotated[
        Literal["beg", "zero-temperature", "finite-temperature"] | None,
        typer.Option(help="Default: beg, or zero-temperature if --strings or --noise is given."),
    ] = None,
    strings: Annotated[int | None, typer.Option(metavar="M", help="Noise paths for each shape.")] = None,
    noise: options.Noise = None,
    noise_spacing: options.NoiseSpacing = None,
    kernel_width: options.KernelWidth = None,
    lam: options.Lambda = None,
    time_steps: options.TimeSteps = 16,
    seed: options.Seed = 0,
    iterations: Annotated[int, typer.Option(metavar="N", help="The most steps of the template.")] = 25,
    start: Annotated[Path | None, typer.Option(metavar="FILE", help="The first template.")] = None,
    source: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the mean string from this shape to the sample.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find the Fréchet mean of landmark sets."""
    options.check_output(output, overwrite)
    from lddmm_torch.statistics.frechet import mean_shape

    result = mean_shape(
        files,
        method=method,
        strings=strings,
        noise=noise,
        noise_spacing=noise_spacing,
        kernel_width=kernel_width,
        lam=lam,
        time_steps=time_steps,
        seed=seed,
        iterations=iterations,
        start=start,
        source=source,
    )
    result.save(output, overwrite=overwrite)
    typer.echo(f"{output}: the mean of {len(result.shapes)} shapes, at a mean energy of {result.history[-1]:.4g}")
