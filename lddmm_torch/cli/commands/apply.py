"""`lddmm apply`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from lddmm_torch.cli import options
from lddmm_torch.errors import InputError

if TYPE_CHECKING:
    from lddmm_torch.io.applying import Warping


def _refuse(given: dict[str, object], source: Path, kind: str) -> None:
    for option, value in given.items():
        if value:
            raise InputError(f"{source}: {option} does not apply to {kind}")


def command(
    transform: Annotated[
        str,
        Argument(
            metavar="TRANSFORM",
            help="A result of lddmm register or match, or a field or affine of ANTs, ITK or greedy. "
            "Write inverse:PATH to take it backwards, and fsl:PATH if it is FSL's.",
        ),
    ],
    source: Annotated[Path, Argument(metavar="INPUT", help="An image, a DICOM folder, a label map, points or a mesh.")],
    output: Annotated[Path, Option("--output", "-o", help="The file to write.")],
    labels: Annotated[bool, Option("--labels", help="Keep values exactly: --interpolation label.")] = False,
    inverse: Annotated[bool, Option("--inverse", help="Go from the fixed space to the moving space.")] = False,
    then: Annotated[
        list[str] | None, Option(metavar="TRANSFORM", help="Carry on through this transform. May be repeated.")
    ] = None,
    reference: Annotated[
        Path | None, Option(help="An image on the output's grid; for points, the image that they were placed on.")
    ] = None,
    destination: Annotated[
        Path | None, Option(help="For points, the image that they go to. FSL's transforms and pixel counts need it.")
    ] = None,
    fill: Annotated[float, Option(metavar="VALUE", help="The value of what lies outside INPUT.")] = 0,
    spacing: options.Spacing = None,
    interpolation: Annotated[Literal["linear", "cubic", "label"] | None, Option(help="[default: linear]")] = None,
    tensor: Annotated[bool, Option("--tensor", help="INPUT holds diffusion tensors: reorient them.")] = False,
    tensor_order: Annotated[
        Literal["ants", "fsl", "mrtrix"] | None, Option(help="The tensors' layout. [default: told from the file]")
    ] = None,
    frame: Annotated[
        Literal["lps", "ras"] | None, Option(help="The frame of points whose file states none. [default: lps]")
    ] = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")] = False,
) -> None:
    """Carry an image, labels, tensors, points or a mesh from the moving space to the fixed space."""
    from lddmm_torch.io import applying
    from lddmm_torch.io.images import image_path, is_image_file
    from lddmm_torch.io.meshes import is_mesh_file
    from lddmm_torch.io.output import refuse_existing
    from lddmm_torch.io.points import is_point_file
    from lddmm_torch.io.routes import Route
    from lddmm_torch.io.sections import holds_section, place_points, plan_cut

    folder = Path(transform).expanduser()
    route = None if holds_section(folder) else Route.parse([transform, *(then or [])], inverse=inverse)
    source = image_path(source)
    if route is None:
        unused = {
            "--then": then,
            "--tensor": tensor or tensor_order,
            "--destination": destination,
            "--scheduler": scheduler,
        }
        _refuse(unused | {"--inverse": inverse and not is_point_file(source)}, folder, "the result of a section")
    files = route.files if route else list(folder.iterdir())
    refuse_existing(output, overwrite=overwrite, inputs=[source, reference, destination, *files])
    scalar_options = {"--labels": labels, f"--interpolation {interpolation}": interpolation not in (None, "linear")}
    scalar_options["--fill"] = fill != 0
    point_options: dict[str, object] = {"--frame": frame, "--destination": destination}
    if source.is_file() and (is_point_file(source) or is_mesh_file(source)):
        _refuse({**scalar_options, "--tensor": tensor or tensor_order, "--scheduler": scheduler}, source, "points")
        if route is None:
            return place_points(folder, source, output, frame, reference, spacing)
        beside = applying.apply_to_points(
            route,
            source,
            output,
            frame=frame,
            reference=reference,
            destination=destination,
            spacing=spacing,
            overwrite=overwrite,
        )
        if beside:
            print(f"The error bound of each point is in {beside}")
    elif not is_image_file(source):
        raise InputError(f"{source}: not a known format of images, points or meshes")
    elif route and (tensor or tensor_order):
        _refuse({**scalar_options, **point_options, "--spacing": spacing, "--scheduler": scheduler}, source, "tensors")
        applying.apply_to_tensors(route, source, output, order=tensor_order, reference=reference)
    else:
        _refuse(point_options, source, "an image")
        _refuse({f"--interpolation {interpolation}": labels and interpolation not in (None, "label")}, source, "labels")
        method = "label" if labels else interpolation or "linear"
        plan = partial(applying.plan_warping, route) if route else partial(plan_cut, folder)
        job = plan(source, output, interpolation=method, reference=reference, fill=fill, spacing=spacing)
        if job.goes_by_blocks or scheduler:
            _by_blocks(job, scheduler, quiet)
        else:
            applying.apply_to_image(job)
    return None


def _by_blocks(job: "Warping", scheduler: str | None, quiet: bool) -> None:
    from lddmm_torch.cli.progress import progress_bar
    from lddmm_torch.images.slides.warping import apply_by_blocks

    with progress_bar(quiet) as progress:
        if scheduler is None:
            return apply_by_blocks(job, progress)
        if not job.file.levels:
            raise InputError(
                f"{job.file.name}: the workers of --scheduler read by blocks, which takes OME-Zarr or TIFF"
            )
        from lddmm_torch.studies.cluster import connect

        with connect(scheduler) as cluster:
            return apply_by_blocks(job, progress, cluster.map)
