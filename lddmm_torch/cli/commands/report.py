"""`lddmm report`."""

from pathlib import Path
from typing import Annotated

import typer

EXAMPLES = "lddmm report out"


def command(
    result: Annotated[Path, typer.Argument(metavar="DIR", help="A result of lddmm register or lddmm match.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.html", help="[default: DIR/report.html]")
    ] = None,
) -> None:
    """Show a registration or a match in one self-contained HTML file. An earlier report is replaced."""
    from lddmm_torch.errors import InputError
    from lddmm_torch.io.refusals import has_suffix
    from lddmm_torch.io.replacing import REPORT
    from lddmm_torch.io.transforms.results import MATCH, read_result

    path = output or result / REPORT
    if not has_suffix(path, ".html", ".htm"):  # so that a slip cannot replace an image
        raise InputError(f"{path}: a report's name must end in .html")
    record = read_result(result)  # refuses a wrong folder before torch loads
    if record["format"] == MATCH:
        from lddmm_torch.report.shapes import write_match_report

        write_match_report(result, record, path)
    else:
        from lddmm_torch.images.results.result import RegistrationResult
        from lddmm_torch.report.page import write_report

        write_report(RegistrationResult.load(result), path)
    typer.echo(path)
