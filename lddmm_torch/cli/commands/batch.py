"""`lddmm batch`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument

from lddmm_torch.cli import options

EXAMPLES = "lddmm batch pairs.csv -o study --report"


def command(
    pairs: Annotated[
        Path,
        Argument(
            metavar="PAIRS.csv",
            help="Columns fixed and moving; optionally name, and fixed_ or moving_ labels, mask, points and channel. "
            "Paths are relative to the table.",
        ),
    ],
    output: options.OutputDirectory,
    *,
    job: options.Job,
    solver: options.Solver,
    spacing: options.Spacing = None,
    study: options.Study,
) -> None:
    """Register every pair of a table. Run it again to resume."""
    from lddmm_torch.cli.studying import run_study
    from lddmm_torch.studies.batch import run_batch
    from lddmm_torch.studies.pairs import read_pairs

    settings = solver.settings(**job.changes(study.outputs))
    batch = partial(run_batch, read_pairs(pairs), spacing=spacing or 1.0)
    run_study(batch, output, settings, study, [pairs, *solver.inputs(output)])
