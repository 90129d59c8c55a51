"""`lddmm pca`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from lddmm_torch.cli import options

EXAMPLES = "lddmm pca atlas -o modes"


def command(
    atlas: Annotated[Path, Argument(metavar="ATLAS", help="A folder of lddmm atlas or of lddmm mean.")],
    output: options.OutputDirectory,
    modes: Annotated[int, Option(metavar="N", min=1, help="How many to show, and to keep as geodesics.")] = 4,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Find the modes in which the subjects of an atlas or a mean shape vary."""
    from lddmm_torch.io.output import require_replaceable
    from lddmm_torch.io.replacing import RECORD

    require_replaceable(
        output, overwrite=overwrite, inputs=[atlas / RECORD], names=["scores.csv", "variances.csv", "index.html"]
    )
    from lddmm_torch.statistics.modes import PAGE, principal_modes

    found = principal_modes(atlas, modes=modes, device=device)
    found.save(output, overwrite=overwrite)
    shares = ", ".join(f"{share:.1%}" for share in found.explained[:modes])
    echo(f"Wrote {output / PAGE}: the first modes of {len(found.names)} subjects explain {shares} of their variance")
