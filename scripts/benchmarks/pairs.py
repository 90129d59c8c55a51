"""This package beside its peers on a folder of cases, as whole commands that read two files and write the warp.

`cases.json` maps each case's name to its `init` and its files: `fixed`, `moving`, and optionally `fixed_mask`,
`fixed_labels`, `moving_labels`, `fixed_points` and `moving_points`. Labels and points only score.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from commands import Cost, measure, register_command
from scoring import score

PRESETS = "fast", "default", "accurate"


def read_cases(data: Path) -> dict[str, dict[str, Any]]:
    cases = json.loads((data / "cases.json").read_text())
    return {name: {key: v if key == "init" else data / v for key, v in case.items()} for name, case in cases.items()}


def command_for(tool: str, case: dict[str, Any], folder: Path, threads: int, device: str) -> list[object]:
    pair, mask = (case["fixed"], case["moving"]), case.get("fixed_mask")
    if tool in PRESETS:
        options = (
            "--preset",
            tool,
            "--init",
            case["init"],
            "--outputs",
            "warp",
            "--threads",
            threads,
            "--device",
            device,
        )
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
    name: str, case: dict[str, Any], tools: Sequence[str], repeats: int, threads: int, device: str
) -> list[dict]:
    """The tools take turns, so that a slow spell of the machine falls on all. A failure gets a row too."""
    rows = {tool: {"case": name, "tool": tool} for tool in tools if tool != "fireants" or case["init"] == "none"}
    costs: dict[str, list[Cost]] = {tool: [] for tool in rows}
    for turn in range(repeats):
        for tool, row in rows.items():
            with tempfile.TemporaryDirectory() as scratch:
                try:
                    costs[tool].append(measure(command_for(tool, case, Path(scratch), threads, device)))
                except subprocess.CalledProcessError as failure:
                    row["failed"] = (failure.stderr.strip().splitlines() or [f"exit status {failure.returncode}"])[-1]
                    continue
                if not turn:
                    row |= score(case, Path(scratch) / "warp.nii.gz")
                if tool in PRESETS:
                    row["stages"] = json.loads((Path(scratch) / "result.json").read_text())["timings"]
            row["seconds"] = statistics.median(cost.seconds for cost in costs[tool])
            row["peak_gb"] = max(cost.peak_gb for cost in costs[tool])
    return list(rows.values())


def table(rows: Sequence[dict]) -> str:
    lines = ["| Case | Tool | Dice or error | Folded | sd log J | Seconds | Peak GB |", "|---" * 7 + "|"]
    for row in rows:
        cells = [f"failed: {row.get('failed')}", *[""] * 4]
        if "folded" in row:
            accuracy = f"{row['dice']:.3f}" if "dice" in row else f"{row.get('error_mm', float('nan')):.2f} mm"
            cells = [
                accuracy,
                row["folded"],
                f"{row['sd_log_jacobian']:.2f}",
                f"{row['seconds']:.1f}",
                f"{row['peak_gb']:.2f}",
            ]
        lines.append("| " + " | ".join(map(str, [row["case"], row["tool"], *cells])) + " |")
    return "\n".join(lines)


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
