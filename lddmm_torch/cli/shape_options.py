"""The options that `match`, `mean`, `sample` and `infer` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import typer

Noise = Annotated[
    float | None, typer.Option(metavar="S", help="How far noise alone moves a point. Default: from the data's size.")
]
NoiseSpacing = Annotated[
    float | None, typer.Option(metavar="L", help="Distance between the noise fields. Default: from the data's size.")
]
KernelWidth = Annotated[float | None, typer.Option(metavar="R", help="R of the kernel exp(-|x-y|^2 / 2R^2).")]
TimeSteps = Annotated[int, typer.Option(metavar="T", help="Steps of the flow.")]
Seed = Annotated[int, typer.Option(metavar="N", help="Names the noise paths.")]
Align = Annotated[
    Literal["none", "rigid", "similarity"], typer.Option(help="First take out each shape's pose, or its size too.")
]
VarifoldWidth = Annotated[
    float | None, typer.Option(metavar="W", help="The smallest detail of meshes or clouds to be matched.")
]
Device = Annotated[str, typer.Option(help="cpu, cuda or cuda:N.")]
Momentum = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Initial momentum: a row for each point, or an image with a channel an axis."),
]


@dataclass(frozen=True)
class Model:
    """The model that `match` and `mean` share, under the names of their functions' arguments."""

    noise: Noise = None
    noise_spacing: NoiseSpacing = None
    kernel_width: KernelWidth = None
    lambda_: Annotated[float | None, typer.Option("--lambda", metavar="L", help="Smaller matches more tightly.")] = None
    time_steps: TimeSteps = 16
    seed: Seed = 0
