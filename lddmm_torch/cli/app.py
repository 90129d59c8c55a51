"""The `lddmm` command: its subcommands, and how failures reach the user."""

import atexit
import gc
import importlib
import logging
import os
import pkgutil
import signal
import sys
import threading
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
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # fewer page faults in large tensors
    gc.set_threshold(1_000_000)  # importing torch makes about as many objects, none of them garbage
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that partial output is removed
    notices = logging.StreamHandler()
    notices.setFormatter(logging.Formatter("lddmm: %(message)s"))
    logging.getLogger("lddmm_torch").addHandler(notices)
    try:
        main()
    except SystemExit as stop:
        if not isinstance(stop.code, int | None) or threading.active_count() > 1 + _pool_threads():
            raise
        # Taking torch apart object by object would cost half a second more.
        atexit._run_exitfuncs()
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(stop.code or 0)


def _pool_threads() -> int:
    return sum(thread.name.startswith("lddmm_") for thread in threading.enumerate())
