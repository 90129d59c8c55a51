"""What `lddmm batch`, `segment` and `atlas` do around their study."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from lddmm_torch.cli import options
from lddmm_torch.cli.progress import progress_bar
from lddmm_torch.errors import RegistrationError
from lddmm_torch.images.results.outputs import choose_outputs
from lddmm_torch.images.settings import Settings
from lddmm_torch.studies import placement
from lddmm_torch.studies.folders import PAGE, TABLE
from lddmm_torch.studies.summary import Outcome

_LISTED_FAILURES = 20


def run_study(
    study: Callable[..., Outcome],
    output: Path,
    settings: Settings,
    given: options.Study,
    sources: Sequence[Path],
    *,
    needs_all: bool = True,
) -> None:
    """Call a study, its subjects already bound, and say how it went. A failed row is an error if it `needs_all`."""
    outputs = choose_outputs(given.outputs)
    with (
        placement.open_workers(given.scheduler, given.device, given.workers, given.threads) as workers,
        progress_bar(given.quiet) as bar,
    ):
        switches = {"report": given.report, "overwrite": given.overwrite}
        outcome = study(output, settings, workers, outputs=outputs, sources=sources, progress=bar, **switches)
    if not given.quiet:
        print(f"Wrote {output / PAGE}: {outcome}")
    for row in outcome.failures[:_LISTED_FAILURES]:
        fate = "failed" if needs_all else "warning: left out"
        print("".join(filter(str.isprintable, f"lddmm: {fate}: {row.name}: {row.error}")), file=sys.stderr)
    if outcome.doubtful:
        count = f"{len(outcome.doubtful)} of {len(outcome.rows)}"
        print(f"lddmm: warning: {count} results are doubtful; {output / PAGE} says why", file=sys.stderr)
    if warned := sum(bool(row.warnings) for row in outcome.rows):
        print(f"lddmm: warning: {warned} of the rows of {output / TABLE} have warnings", file=sys.stderr)
    if outcome.failures and (needs_all or len(outcome.failures) == len(outcome.rows)):
        raise RegistrationError(f"{len(outcome.failures)} of {len(outcome.rows)} failed; see {output / TABLE}")
