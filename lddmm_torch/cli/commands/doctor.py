"""`lddmm doctor`."""

import typer

from lddmm_torch.errors import RegistrationError

EXAMPLES = "lddmm doctor"


def command() -> None:
    """Check this installation on every device, and print a report that you can paste into a bug report."""
    from lddmm_torch.cli.doctor import findings

    faults = []
    for name, finding, is_sound in findings():
        typer.echo(f"{name + ':':<22}{finding}")
        faults += [name] * (not is_sound)
    if faults:
        raise RegistrationError(f"these checks failed: {', '.join(faults)}")
