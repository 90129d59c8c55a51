"""The `lddmm` command: its subcommands, and how failures reach the user."""

import importlib
import io
import logging
import os
import pkgutil
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any

import typer

from lddmm_torch import __version__
from lddmm_torch.cli import commands
from lddmm_torch.cli.groups import with_groups
from lddmm_torch.cli.help import GroupedCommands, GroupedOptions
from lddmm_torch.cli.interrupts import Interrupts
from lddmm_torch.errors import InputError
from lddmm_torch.io.messages import is_foreseen, one_line

_TRACEBACK = "--traceback"


class _Commands(GroupedCommands):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # typer would take it for the user's Ctrl-D, and end in silence
            raise OSError(f"a file or a connection ended too early ({one_line(error)})") from error


class _Command(GroupedOptions):
    """typer has no type for an option that takes several values and is repeated, so its metavar counts them."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for option in self.params:
            if option.multiple and option.metavar:
                option.nargs = len(option.metavar.split())


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"lddmm {__version__}")
        raise typer.Exit


def _lddmm(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
    trace: Annotated[bool, typer.Option(_TRACEBACK, help="With any command, show where an error arose.")] = False,
) -> None:
    """Diffeomorphic registration of images and shapes, with its own uncertainty."""


def application(arguments: Sequence[str] = ()) -> typer.Typer:
    """With every command, or only the one that the arguments begin with: declaring options takes time."""
    app = typer.Typer(
        cls=_Commands,
        callback=_lddmm,
        epilog="lddmm COMMAND --help lists the options of a command, and ends with an example.",
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [name for name in arguments[:1] if name in names] or names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        app.command(name, cls=_Command, epilog=module.EXAMPLES)(with_groups(module.command))
    return app


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"lddmm: warning: {one_line(message)}\n"
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")  # a name that the terminal cannot spell must stop nothing
    arguments = [argument for argument in sys.argv[1:] if argument != _TRACEBACK]  # it may stand anywhere
    try:
        status = application(arguments)(arguments, prog_name="lddmm", standalone_mode=False)
        print(end="", flush=True)
    except typer.Abort:
        status = 130
    except Exception as error:
        if _TRACEBACK in sys.argv:
            traceback.print_exc()
        problem = error.format_message() if isinstance(error, typer.TyperException) else error
        hint = "" if is_foreseen(problem) or _TRACEBACK in sys.argv else f" ({_TRACEBACK} shows where)"
        sys.stderr.write(f"lddmm: error: {one_line(problem)}{hint}\n")
        status = 2 if isinstance(error, InputError | typer.TyperException) else 1
    sys.exit(status)


def run() -> None:
    """`main`, in a process of its own."""
    # Idle OpenMP threads would otherwise spin on the cores that the fused kernels need.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    notices = logging.StreamHandler()
    notices.setFormatter(logging.Formatter("lddmm: %(message)s"))
    logging.getLogger("lddmm_torch").addHandler(notices)
    interrupts, status = Interrupts(), None
    try:
        with interrupts:
            main()
    except SystemExit as stop:
        status = stop.code
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # full or broken: at its exit Python would try again, and change the status
            with suppress(OSError):
                stream.close()
    sys.exit(interrupts.status or status)
