"""This package beside its peers on a folder of cases, as whole commands that read two files and write the warp."""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from cases import Case, is_picture
from commands import Cost, measure, of_checkout, register_command
from scoring import score

PRESETS = {name: ("--preset", name) for name in ("fast", "default", "accurate")} | {"affine": ("--transform", "affine")}


def applies(tool: str, case: Case) -> bool:
    """Pictures have one recipe of greedy's, and FireANTs has no affine stage here."""
    if is_picture(case["fixed"]):
        return tool in (*PRESETS, "baseline", "greedy", "ants", "elastix")
    return tool != "fireants" or case["init"] == "none"


def command_for(tool: str, case: Case, folder: Path, threads: int, device: str) -> list[object]:
    pair, mask = (case["fixed"], case["moving"]), case.get("fixed_mask")
    if tool in (*PRESETS, "baseline"):
        options = (*PRESETS[tool], "--keep-failed") if tool in PRESETS else ()
        options += "--init", case["init"], "--outputs", "warp", "--threads", threads, "--device", device
        return register_command(*pair, folder, *options, *(["--fixed-mask", mask] if mask else []))
    options = [*(["--affine"] if case["init"] != "none" else []), *(["--mask", mask] if mask else [])]
    return [
        sys.executable,
        Path(__file__).with_name("peers.py"),
        tool,
        *pair,
        folder / "warp.nii.gz",
        threads,
        *options,
    ]


def run_case(
    name: str, case: Case, tools: Sequence[str], repeats: int, threads: int, device: str, baseline: Path | None = None
) -> list[dict]:
    """The tools take turns, so that a slow spell of the machine falls on all. A failure gets a row too."""
    tools, environments = [*tools, *["baseline"] * bool(baseline)], {"baseline": baseline and of_checkout(baseline)}
    rows = {tool: {"case": name, "tool": tool} for tool in tools if applies(tool, case)}
    costs: dict[str, list[Cost]] = {tool: [] for tool in rows}
    for turn in range(repeats):
        for tool, row in rows.items():
            with tempfile.TemporaryDirectory() as scratch:
                command = command_for(tool, case, Path(scratch), threads, device)
                try:  # a failed verdict exits with 1, but its result is scored like any other
                    costs[tool].append(measure(command, environments.get(tool), Path(scratch) / "result.json"))
                except subprocess.CalledProcessError as failure:
                    row["failed"] = (failure.stderr.strip().splitlines() or [f"exit status {failure.returncode}"])[-1]
                    continue
                if not turn:
                    row |= score(case, Path(scratch) / "warp.nii.gz")
                if tool in PRESETS:
                    record = json.loads((Path(scratch) / "result.json").read_text())
                    row |= {"stages": record["timings"], "choices": record["choices"]}
                    row |= {"verdict": record["verdict"], "reasons": record["verdict_reasons"]}
            row["seconds"] = statistics.median(cost.seconds for cost in costs[tool])
            row["peak_gb"] = max(cost.peak_gb for cost in costs[tool])
    return list(rows.values())


def draw(rows: Sequence[dict], path: Path) -> None:
    """Dice against time, a panel for each case."""
    from matplotlib.figure import Figure

    scored = [row for row in rows if "dice" in row]
    names = list(dict.fromkeys(row["case"] for row in scored))
    if not names:
        return
    columns = min(len(names), 4)
    lines = -(-len(names) // columns)
    figure = Figure((3.2 * columns, 2.8 * lines), layout="constrained")
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(lines, columns, number, title=name, xscale="log", xlabel="seconds", ylabel="Dice")
        for row in (row for row in scored if row["case"] == name):
            place, colour = (row["seconds"], row["dice"]), "tab:blue" if row["tool"] in PRESETS else "tab:gray"
            axes.plot(*place, "o", color=colour)
            axes.annotate(row["tool"], place, (4, 3), textcoords="offset points", fontsize=8, color=colour)
        axes.set_xlim(2, 600)
        axes.margins(y=0.15)
    figure.savefig(path, dpi=90)
