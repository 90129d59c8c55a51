"""Options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import BadParameter, Option

from lddmm_torch.images.results.outputs import OUTPUTS, asked_by
from lddmm_torch.strings import methods

if TYPE_CHECKING:
    from lddmm_torch.images.settings import Settings

_MOST_CORES = 4096


def _length(value: float | None) -> float | None:
    if value is not None and not 1e-12 < value < 1e12:
        raise BadParameter(f"must be a positive length, not {value:g}")
    return value


OutputDirectory = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The directory to write.")]
Preset = Annotated[Literal["fast", "default", "accurate"], Option(help="Trades time for accuracy.")]
Config = Annotated[Path | None, Option(metavar="FILE.yaml", help="Settings that change the preset's.")]
Init = Annotated[
    str | None,
    Option(metavar="none|centre|rigid|affine|FILE", help="The start, or a file that holds it. [default: affine]"),
]
Transform = Annotated[
    Literal["translation", "rigid", "similarity", "affine", "deformable"] | None,
    Option(help="The kind of map. All but the last give a matrix. [default: deformable]"),
]
KeepFailed = Annotated[
    bool, Option("--keep-failed", help="Write a failed result too, to see why it failed. The exit status is still 1.")
]
Similarity = Annotated[
    Literal["lncc", "ssd", "mi", "mind"] | None, Option(help="mi and mind suit different contrasts. [default: lncc]")
]
_DEFAULT_METHOD = "[default: beg, or zero-temperature with --noise or several --strings]"
Method = Annotated[methods.Method | None, Option(help=_DEFAULT_METHOD)]
MeanMethod = Annotated[
    methods.Method | None,
    Option(metavar="|".join(name for name in methods.METHODS if name != "em"), help=_DEFAULT_METHOD),
]
Strings = Annotated[int | None, Option(metavar="M", min=1, help="Noise paths, whose spread is the uncertainty.")]
Noise = Annotated[
    float | None,
    Option(
        metavar="MM",
        min=0,
        help="Standard deviation, for each axis, of what the noise displaces. [default: from the data]",
    ),
]
Seed = Annotated[int | None, Option(metavar="N", min=0, help="Names the noise. [default: 0]")]
Fill = Annotated[
    float | None, Option(metavar="VALUE", help="The warped image's value outside the moving image. [default: 0]")
]
Spacing = Annotated[
    float | None,
    Option(metavar="S", callback=_length, help="The pixel size of pictures that state none, and of points on them."),
]
Thickness = Annotated[
    float | None, Option(metavar="MM", callback=_length, help="From one section to the next. [default: a pixel]")
]
Plane = Annotated[
    Literal["axial", "coronal", "sagittal", "i", "j", "k"] | None,
    Option(help="The plane of a section in a volume, or the voxel axis across it. [default: all are tried]"),
]
Outputs = Annotated[
    str | None,
    Option(
        metavar="NAME,...",
        help=f"Of {', '.join(OUTPUTS)}. [default: all; for segment, what the vote needs]",
    ),
]
Device = Annotated[str, Option(metavar="D", help="auto, cpu, cuda, cuda:1 or mps.")]
Threads = Annotated[int | None, Option(metavar="N", min=1, max=_MOST_CORES, help="[default: all cores]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]


@dataclass(frozen=True)
class Solver:
    """How images are registered, by `register`, `batch` and `atlas`."""

    preset: Preset = "default"
    config: Config = None
    similarity: Similarity = None
    strings: Strings = None
    noise: Noise = None
    seed: Seed = None

    def settings(self, **more: Any) -> "Settings":
        """The settings that these and more options spell. Those that were not given are None, and change nothing."""
        from lddmm_torch.images.settings import choose_settings

        given = {key: value for key, value in (vars(self) | more).items() if value is not None}
        return choose_settings(given.pop("preset"), given.pop("config", None), given)

    def inputs(self, output: Path) -> list[Path]:
        """The configuration, which must not be replaced, unless it is the earlier result's own and is run again."""
        from lddmm_torch.io.output import expanded
        from lddmm_torch.io.replacing import Inputs

        return [] if self.config is None or Inputs([self.config]).among(expanded(output)) else [self.config]


@dataclass(frozen=True)
class Job:
    """What is asked of each pair, by `register` and `batch`."""

    transform: Transform = None
    along: Annotated[
        Literal["i", "j", "k", "fixed-i", "fixed-j", "fixed-k", "moving-i", "moving-j", "moving-k"] | None,
        Option(
            metavar="i|j|k",
            help="Deform only along this voxel axis of the distorted image; fixed-j or moving-j says which that is. "
            "The start is then none by default.",
        ),
    ] = None
    init: Init = None
    method: Method = None
    channel_weight: Annotated[
        list[float] | None, Option(metavar="W", min=0, help="Give it once for each channel, in order. [default: 1]")
    ] = None
    label_weight: Annotated[
        float | None, Option(metavar="W", min=0, help="Let the two label maps steer the match. Try 1. [default: 0]")
    ] = None
    fill: Fill = None
    error_map: Annotated[
        bool, Option("--error-map", help="Also write error.nii.gz: how far off the match may be at each voxel.")
    ] = False
    keep_failed: KeepFailed = False

    def changes(self, outputs: str | None) -> dict[str, Any]:
        """As arguments of `Solver.settings`. To name the error map among the outputs is to ask for it."""
        changes = {key: None if value is False else value for key, value in vars(self).items()}
        changes["channel_weights"] = changes.pop("channel_weight") or None
        return changes | asked_by(outputs)


@dataclass(frozen=True)
class Study:
    """What `batch` and `atlas` write, and where they run."""

    outputs: Outputs = None
    report: Annotated[bool, Option("--report", help="Also write report.html for each registration.")] = False
    device: Device = "auto"
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, max=_MOST_CORES, help="Processes. [default: one a GPU or core, as memory allows]"),
    ] = None
    threads: Threads = None
    scheduler: Scheduler = None
    quiet: Quiet = False
    overwrite: Annotated[
        bool, Option("--overwrite", help="Redo what is finished, and replace other results in the way.")
    ] = False
