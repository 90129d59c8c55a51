"""The `lddmm` command: its subcommands, and how failures reach the user."""

import gc
import importlib
import logging
import os
import pkgutil
import signal
import sys
import warnings

import typer

from lddmm_torch.cli import commands
from lddmm_torch.errors import InputError, RegistrationError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback()
def _lddmm() -> None:
    """Diffeomorphic registration of images and shapes, with its own uncertainty."""


for _module in pkgutil.iter_modules(commands.__path__):
    app.command(_module.name)(importlib.import_module(f"{commands.__name__}.{_module.name}").command)


def _one_line(kind: str, message: object) -> str:
    return f"lddmm: {kind}: {' '.join(str(message).splitlines())}\n"


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: _one_line("warning", message)
    try:
        status = app(prog_name="lddmm", standalone_mode=False)
    except typer.Abort:
        status = 130
    except typer.TyperException as error:
        sys.stderr.write(_one_line("error", error.format_message()))
        status = 2
    except InputError as error:
        sys.stderr.write(_one_line("error", error))
        status = 2
    except (RegistrationError, OSError, MemoryError) as error:
        sys.stderr.write(_one_line("error", error))
        status = 1
    sys.exit(status)


def run() -> None:
    """`main`, in a process that is ours to arrange."""
    # Idle OpenMP threads would otherwise spin on the cores that the fused kernels need.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    # Importing torch makes a million objects and no garbage. Looking through them costs a third of a second, and as
    # much again at exit.
    gc.set_threshold(100_000)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that partial output is removed
    notices = logging.StreamHandler()
    notices.setFormatter(logging.Formatter("lddmm: %(message)s"))
    logging.getLogger("lddmm_torch").addHandler(notices)
    try:
        main()
    finally:
        gc.freeze()
