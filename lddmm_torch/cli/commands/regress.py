"""`lddmm regress`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option, echo

from lddmm_torch.cli import options, shape_options

EXAMPLES = "lddmm regress ages.csv -o ageing"


def command(
    table: Annotated[Path, Argument(metavar="TABLE", help="With the columns file and time: images, or shapes.")],
    output: options.OutputDirectory,
    *,
    init: Annotated[
        Literal["none", "centre", "rigid", "affine"] | None,
        Option(help="For images, what is taken out first. [default: rigid]"),
    ] = None,
    rounds: Annotated[
        int | None, Option(metavar="N", min=1, max=1000, help="For images, of their atlas. [default: 4]")
    ] = None,
    config: options.Config = None,
    align: shape_options.Align = "none",
    kernel_width: shape_options.KernelWidth = None,
    varifold_width: shape_options.VarifoldWidth = None,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a geodesic to images or shapes of known ages. lddmm shoot then predicts any age."""
    from lddmm_torch.errors import InputError
    from lddmm_torch.io.kinds import holds_image
    from lddmm_torch.io.output import require_replaceable
    from lddmm_torch.studies.pairs import read_observations

    files, times = read_observations(table)
    names = [f"{stem}.{suffix}" for stem in ("template", "momentum") for suffix in ("nii.gz", "npy", "csv", "vtk")]
    require_replaceable(output, overwrite=overwrite, inputs=[table, config, *files], names=[*names, "residuals.csv"])
    by_kind: dict[str, dict[str, Any]] = {
        "images": {"init": init, "rounds": rounds, "config": config},
        "shapes": {
            "align": None if align == "none" else align,
            "kernel_width": kernel_width,
            "varifold_width": varifold_width,
        },
    }
    kind = "images" if any(map(holds_image, files)) else "shapes"
    given = {name: value for each in by_kind.values() for name, value in each.items() if value is not None}
    if foreign := given.keys() - by_kind[kind].keys():
        raise InputError(f"--{min(foreign).replace('_', '-')} does not apply to {kind}")
    from lddmm_torch.studies.regression import regress

    fit = regress(files, times, device=device, **given)
    fit.save(output, overwrite=overwrite)
    fitted = f"{len(fit.names)} {kind} from time {fit.times.min():g} to {fit.times.max():g}"
    echo(f"Wrote {output}: a geodesic through {fitted}, which explains {fit.explained:.0%} of their variance")
