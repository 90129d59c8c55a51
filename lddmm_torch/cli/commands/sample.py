"""`lddmm sample`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lddmm_torch.cli import options, shape_options

FORMAT, FORMAT_VERSION = "lddmm-sample", 1

EXAMPLES = "lddmm sample template.npy -o shapes --samples 200 --noise 0.05"


def command(
    template: Annotated[Path, typer.Argument(metavar="TEMPLATE", help="Landmarks, a mesh or an image.")],
    output: options.OutputDirectory,
    samples: Annotated[int, typer.Option(metavar="N", max=10_000_000, help="How many to draw.")] = 16,
    momentum: shape_options.Momentum = None,
    noise: shape_options.Noise = None,
    noise_spacing: shape_options.NoiseSpacing = None,
    kernel_width: shape_options.KernelWidth = None,
    time_steps: shape_options.TimeSteps = 16,
    seed: shape_options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw random shapes or images by stochastic EPDiff."""
    from lddmm_torch.io.kinds import holds_image
    from lddmm_torch.io.output import result_directory, write_record

    settings = {
        "samples": samples,
        "momentum": momentum,
        "noise": noise,
        "noise_spacing": noise_spacing,
        "kernel_width": kernel_width,
        "time_steps": time_steps,
        "seed": seed,
    }
    with result_directory(output, overwrite=overwrite, inputs=[template, momentum]) as folder:
        used = (_write_images if holds_image(template) else _write_shapes)(template, folder, settings)
        write_record(folder, FORMAT, FORMAT_VERSION, {"template": template, **settings, **used})
    typer.echo(f"{output}: {samples} samples with noise {used['noise']:.4g}")


def _stem(number: int, count: int) -> str:
    return f"sample_{number:0{max(3, len(str(count - 1)))}}"


def _write_shapes(template: Path, folder: Path, settings: dict[str, Any]) -> dict[str, float]:
    from lddmm_torch.io.output import write_npy
    from lddmm_torch.report.shapes import sample_figure
    from lddmm_torch.shapes.inputs import as_shape, write_shape
    from lddmm_torch.shapes.model import ShapeModel
    from lddmm_torch.statistics.sampling import sample_shapes

    shapes, shape = sample_shapes(template, **settings), as_shape(template, "template")
    write_npy(shapes, folder / "samples.npy")
    for number, points in enumerate(shapes if len(shape.cells) else []):
        write_shape(points, shape.cells, shape.frame, folder / _stem(number, len(shapes)))
    sample_figure(shapes, (shape.points, shape.cells), "template").savefig(folder / "figure.png")
    model = ShapeModel.suiting([shape.points], noise=settings["noise"], noise_spacing=settings["noise_spacing"])
    return {"noise": model.noise, "noise_spacing": model.noise_spacing}


def _write_images(template: Path, folder: Path, settings: dict[str, Any]) -> dict[str, float]:
    from lddmm_torch.io.images.files import read_image, write_image
    from lddmm_torch.statistics.sampling import default_image_noise, sample_images
    from lddmm_torch.statistics.simulators import image_simulator

    image = read_image(template)
    for number, sample in enumerate(sample_images(image, **settings)):
        write_image(sample, folder / f"{_stem(number, settings['samples'])}.nii.gz")
    spacing = image_simulator(image, None, settings["noise_spacing"], 1, 0).noise_spacing
    noise = default_image_noise(image) if settings["noise"] is None else settings["noise"]
    return {"noise": noise, "noise_spacing": spacing}
