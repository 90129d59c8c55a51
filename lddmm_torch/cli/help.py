"""The layout of `--help`: commands and options under headings, the everyday ones first, and examples at the end."""

from collections.abc import Iterable, Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

_COMMANDS = {
    "Two images": "register apply check report export",
    "Many images": "batch segment series stack atlas",
    "Shapes": "match mean sample infer",
    "Geodesics": "shoot pca regress transport",
    "Getting started": "demo doctor",
}
# An option means the same in every command, so one table serves all. What it does not list is an everyday option.
_OPTIONS = {
    "Masks, labels and landmarks": "fixed-mask moving-mask moving-labels fixed-labels label-weight "
    "fixed-points moving-points",
    "Other kinds of input": "channel channel-weight fixed-volume moving-volume spacing plane",
    "Points, meshes and structure sets": "destination frame structure",
    "Diffusion": "tensor tensor-order bvecs",
    "The model": "init along similarity symmetric shooting config",
    "Uncertainty from strings": "strings noise method seed keep-strings",
    "What is written": "outputs fill keep-failed",
    "Running": "device workers threads scheduler quiet help",
}
_FEW = 10  # options, which need no headings


def _write(formatter: Any, rows: Mapping[str, tuple[str, str]], headings: Mapping[str, str], first: str) -> None:
    listed = {heading: [name for name in names.split() if name in rows] for heading, names in headings.items()}
    others = [name for name in rows if not any(name in names for names in listed.values())]
    for heading, names in ({first: others} | listed).items():
        if names:
            with formatter.section(heading):
                formatter.write_dl([rows[name] for name in names], col_max=24)


def _records(parameters: Iterable[Any], ctx: Any, kind: str) -> dict[str, tuple[str, str]]:
    found = {max(p.opts, key=len).lstrip("-"): p.get_help_record(ctx) for p in parameters if p.param_type_name == kind}
    return {name: record for name, record in found.items() if record}


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        rows = {name: (f"{name:9}", command.help or "") for name, command in self.commands.items()}
        _write(formatter, rows, _COMMANDS, "Commands")


class GroupedOptions(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write(formatter, _records(self.get_params(ctx), ctx, "argument"), {}, "Arguments")
        options = _records(self.get_params(ctx), ctx, "option")
        _write(formatter, options, _OPTIONS if len(options) > _FEW else {}, "Options")

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """The examples, unwrapped so that they can be copied."""
        if lines := (self.epilog or "").strip().splitlines():
            with formatter.section("Examples" if len(lines) > 1 else "Example"):
                formatter.write("".join(f"  {line}\n" for line in lines))
