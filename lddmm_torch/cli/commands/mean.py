"""`lddmm mean`."""

from pathlib import Path
from typing import Annotated

import typer

from lddmm_torch.cli import options, shape_options

EXAMPLES = "lddmm mean outlines/*.csv -o mean --align similarity"


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILES", help="Landmarks or meshes; a file may hold several.")],
    output: options.OutputDirectory,
    *,
    method: options.MeanMethod = None,
    strings: Annotated[int | None, typer.Option(metavar="M", help="Noise paths for each shape.")] = None,
    model: shape_options.Model,
    iterations: Annotated[int, typer.Option(metavar="N", help="The most steps of the template.")] = 25,
    start: Annotated[Path | None, typer.Option(metavar="FILE", help="The first template.")] = None,
    source: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the mean string from this shape to the sample.")
    ] = None,
    align: shape_options.Align = "none",
    landmarks: Annotated[
        bool | None,
        typer.Option(
            "--landmarks/--no-landmarks", help="Whether like-numbered points correspond. Default: as they look."
        ),
    ] = None,
    varifold_width: shape_options.VarifoldWidth = None,
    device: shape_options.Device = "cpu",
    overwrite: options.Overwrite = False,
) -> None:
    """Find the Fréchet mean of landmarks, curves or surfaces."""
    from lddmm_torch.io.output import require_replaceable

    names = "mean.csv", "mean.vtk", "mean.npy", "mean_string.npy", "momenta.npy", "subjects.csv"
    require_replaceable(output, overwrite=overwrite, inputs=[*files, start, source], names=names)
    from lddmm_torch.statistics.frechet import mean_shape

    result = mean_shape(
        files,
        method=method,
        strings=strings,
        **vars(model),
        iterations=iterations,
        start=start,
        source=source,
        align=align,
        landmarks=landmarks,
        varifold_width=varifold_width,
        device=device,
    )
    result.save(output, overwrite=overwrite)
    typer.echo(f"{output}: the mean of {len(result.shapes)} shapes, at a mean energy of {result.history[-1]:.4g}")
    typer.echo(f"its size is {result.relative_size:.1%} of their average size")
