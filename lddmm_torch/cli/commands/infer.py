"""`lddmm infer`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lddmm_torch.cli import options, shape_options

EXAMPLES = "lddmm infer shapes/samples.npy -o model"


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILES", help="Landmark sets, or images on one grid.")],
    output: options.OutputDirectory,
    template: Annotated[Path | None, typer.Option(metavar="FILE", help="The template, if it is known.")] = None,
    momentum: shape_options.Momentum = None,
    kernel_width: shape_options.KernelWidth = None,
    noise_spacing: shape_options.NoiseSpacing = None,
    local_noise: Annotated[bool, typer.Option("--local-noise", help="Also infer each field's amplitude.")] = False,
    simulations: Annotated[
        int | None, typer.Option(metavar="N", help="Behind the model's moments. Default: 512 shapes or 128 images.")
    ] = None,
    time_steps: shape_options.TimeSteps = 16,
    seed: shape_options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Infer the template, noise and kernel width behind a sample, by the method of moments."""
    from lddmm_torch.io.kinds import holds_image
    from lddmm_torch.io.output import require_replaceable

    require_replaceable(
        output, overwrite=overwrite, inputs=[*files, template, momentum], names=["template.csv", "template.nii.gz"]
    )
    from lddmm_torch.statistics.inference import infer_from_images, infer_from_shapes

    effort: dict[str, Any] = {} if simulations is None else {"simulations": simulations}
    result = (infer_from_images if holds_image(files[0]) else infer_from_shapes)(
        files,
        template=template,
        momentum=momentum,
        kernel_width=kernel_width,
        noise_spacing=noise_spacing,
        local_noise=local_noise,
        time_steps=time_steps,
        seed=seed,
        **effort,
    )
    result.save(output, overwrite=overwrite)
    for name, error in result.standard_errors.items():
        typer.echo(f"{name.replace('_', ' ')}: {getattr(result, name):.4g} ± {error:.2g}")
    for name, reason in result.unidentifiable.items():
        typer.echo(f"{name.replace('_', ' ')}: not identifiable: {reason}")
