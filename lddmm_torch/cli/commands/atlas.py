"""`lddmm atlas`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from lddmm_torch.cli import options

EXAMPLES = "lddmm atlas subjects/*.nii.gz -o atlas"


def command(
    images: Annotated[list[Path], Argument(metavar="IMAGES...", help="The subjects, in any order.")],
    output: options.OutputDirectory,
    *,
    rounds: Annotated[
        int, Option(metavar="N", min=1, max=1000, help="Of registration to the template. More sharpen it.")
    ] = 3,
    init: Annotated[
        Literal["none", "centre", "rigid", "affine"] | None, Option(help="Each subject's start. [default: affine]")
    ] = None,
    method: options.MeanMethod = None,
    solver: options.Solver,
    keep_failed: options.KeepFailed = False,
    study: options.Study,
) -> None:
    """Build the mean image of a sample, with each subject's transform to it. Run it again to resume."""
    from lddmm_torch.cli.studying import run_study

    def build(*arguments: Any, **keywords: Any) -> Any:
        from lddmm_torch.studies.atlas.build import run_atlas  # loads torch, as the workers do meanwhile

        return run_atlas(images, *arguments, rounds=rounds, **keywords)

    settings = solver.settings(init=init, method=method, keep_failed=keep_failed or None)
    run_study(build, output, settings, study, solver.inputs(output))
