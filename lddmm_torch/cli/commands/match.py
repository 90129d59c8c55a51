"""`lddmm match`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from lddmm_torch.cli import options, shape_options

EXAMPLES = "lddmm match source.csv target.csv -o match --strings 8"


def command(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help="Landmarks (.csv, .npy, ...) or a mesh.")],
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="What the source is deformed on to.")],
    output: options.OutputDirectory,
    *,
    also: Annotated[
        list[tuple] | None,
        typer.Option(metavar="SOURCE TARGET", help="Another object for the same deformation. May be repeated."),
    ] = None,
    clouds: Annotated[bool, typer.Option("--clouds", help="Points have no order, even if there are as many.")] = False,
    weight: Annotated[str | None, typer.Option(metavar="COLUMN", help="What each point of a cloud counts for.")] = None,
    feature: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A cloud's classes or amounts. May be repeated.")
    ] = None,
    method: options.Method = None,
    strings: Annotated[int | None, typer.Option(metavar="M", help="Noise paths. Default: 8, and 16 for em.")] = None,
    model: shape_options.Model,
    iterations: Annotated[int | None, typer.Option(metavar="N", help="The most iterations to take.")] = None,
    symmetric: Annotated[bool, typer.Option("--symmetric", help="Allow a mismatch at the source too.")] = False,
    shooting: Annotated[bool, typer.Option("--shooting", help="Seek only the initial momentum.")] = False,
    landmarks: Annotated[bool, typer.Option("--landmarks", help="Match mesh vertices one to one.")] = False,
    varifold_width: shape_options.VarifoldWidth = None,
    reparametrise_every: Annotated[
        int, typer.Option(metavar="N", help="Resample time to constant speed every N iterations.")
    ] = 0,
    device: shape_options.Device = "cpu",
    overwrite: options.Overwrite = False,
) -> None:
    """Match landmarks, clouds, curves or surfaces by a string method."""
    from lddmm_torch.io.output import require_replaceable

    arrays = (f"{name}.npy" for name in ("strings", "mean_string", "tube", "initial_momentum"))
    pairs = [(source, target), *((Path(first), Path(second)) for first, second in also or ())]
    stems = [f"matched_{number + 1}" for number in range(len(pairs))] if also else ["matched"]
    names = [*(stem + suffix for stem in stems for suffix in (".csv", ".vtk")), *arrays]
    require_replaceable(output, overwrite=overwrite, inputs=[path for pair in pairs for path in pair], names=names)
    from lddmm_torch.io.meshes.files import is_mesh_file
    from lddmm_torch.shapes.clouds import PointCloud
    from lddmm_torch.shapes.matching import match_shapes

    def shape(path: Path) -> Path | PointCloud:
        is_cloud = (clouds or weight or feature) and not (also and is_mesh_file(path))
        return (
            PointCloud(path, weight, feature[0] if feature and len(feature) == 1 else feature or None)
            if is_cloud
            else path
        )

    sources, targets = ([shape(pair[side]) for pair in pairs] for side in (0, 1))
    result = match_shapes(
        sources,
        targets,
        method=method,
        strings=strings,
        **vars(model),
        iterations=iterations,
        symmetric=symmetric,
        shooting=shooting,
        landmarks=landmarks,
        varifold_width=varifold_width,
        reparametrise_every=reparametrise_every,
        device=device,
    )
    result.save(output, overwrite=overwrite)
    figures = f"energy {result.energy.mean():.4g}, distance {result.distance:.4g}, RMS residual {result.residual:.4g}"
    typer.echo(f"{output}: {result.method}, as {' and '.join(dict.fromkeys(result.compared_as))}, {figures}")
    if result.tempering is not None:
        tempered = f"; the answer is tempered, by the power {result.tempering:.2g}" * (result.tempering < 1)
        typer.echo(f"effective sample size {result.effective_sample_size:.1f} of {len(result.strings)}{tempered}")
    if result.converged is False:
        warnings.warn(f"not converged after {len(result.history)} iterations; --iterations allows more", stacklevel=1)
