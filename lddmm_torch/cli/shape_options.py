"""The options that `match`, `mean`, `sample` and `infer` share."""

from pathlib import Path
from typing import Annotated

import typer

Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write into.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Noise = Annotated[
    float | None, typer.Option(metavar="S", help="How far noise alone moves a point. Default: from the data's size.")
]
NoiseSpacing = Annotated[
    float | None, typer.Option(metavar="L", help="Distance between the noise fields. Default: from the data's size.")
]
KernelWidth = Annotated[float | None, typer.Option(metavar="R", help="R of the kernel exp(−|x−y|²/2R²).")]
Lambda = Annotated[float | None, typer.Option("--lambda", metavar="L", help="Smaller matches more tightly.")]
TimeSteps = Annotated[int, typer.Option(metavar="T", help="Steps of the flow.")]
Seed = Annotated[int, typer.Option(metavar="N", help="Names the noise paths.")]
Momentum = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Initial momentum: a row for each point, or an image with a channel an axis."),
]


def check_output(folder: Path, overwrite: bool) -> None:
    """Fail now, not after the work, if the result could not be written."""
    from lddmm_torch.io.output import result_directory

    class _RehearsedError(Exception):
        pass

    try:
        with result_directory(folder, overwrite=overwrite):
            raise _RehearsedError
    except _RehearsedError:
        pass


def holds_image(path: Path) -> bool:
    """Whether a file is an image rather than a shape. NumPy files and meshes always count as shapes."""
    from lddmm_torch.io.images import is_image_file
    from lddmm_torch.io.meshes import is_mesh_file
    from lddmm_torch.io.points import is_point_file

    return is_image_file(path) and not is_point_file(path) and not is_mesh_file(path)
