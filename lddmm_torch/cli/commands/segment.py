"""`lddmm segment`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lddmm_torch.cli import options

EXAMPLES = "lddmm segment t1.nii.gz atlases.csv -o segmented"


def command(
    target: Annotated[Path, Argument(metavar="TARGET", help="The image to label: a file or a DICOM folder.")],
    atlases: Annotated[
        Path,
        Argument(
            metavar="ATLASES.csv",
            help="Columns image and labels; optionally name and mask. Paths are relative to the table.",
        ),
    ],
    output: options.OutputDirectory,
    *,
    mask: Annotated[Path | None, Option(help="Only voxels of TARGET above zero steer the registrations.")] = None,
    preset: options.Preset = "default",
    config: options.Config = None,
    similarity: options.Similarity = None,
    init: options.Init = None,
    spacing: options.Spacing = None,
    study: options.Study,
) -> None:
    """Label an image by the weighted vote of several atlases. Run it again to resume."""
    from lddmm_torch.cli.studying import run_study
    from lddmm_torch.studies.pairs import read_atlases
    from lddmm_torch.studies.segmentation.run import run_segmentation

    solver = options.Solver(preset, config, similarity)
    segment = partial(run_segmentation, target, mask, read_atlases(atlases), spacing=spacing or 1.0)
    study = replace(study, outputs=study.outputs or "labels")  # a whole result for each atlas is seldom wanted
    run_study(segment, output, solver.settings(init=init), study, [atlases, *solver.inputs(output)], needs_all=False)
