"""What `lddmm apply` does with each kind of input, and which of its options each kind takes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from lddmm_torch.cli import options
from lddmm_torch.errors import InputError

if TYPE_CHECKING:
    from lddmm_torch.io.applying.images import Warping
    from lddmm_torch.io.transforms.routes import Route

_FOR_ALL = "output", "then", "inverse", "reference", "quiet", "overwrite"
_FOR_IMAGES = "labels", "interpolation", "fill", "spacing"


@dataclass(frozen=True)
class Carrying:
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")]
    labels: Annotated[bool, Option("--labels", help="Keep values exactly: --interpolation label.")] = False
    inverse: Annotated[bool, Option("--inverse", help="Go from the fixed space to the moving space.")] = False
    then: Annotated[
        list[str] | None, Option(metavar="TRANSFORM", help="Carry on through this transform. May be repeated.")
    ] = None
    reference: Annotated[
        Path | None, Option(help="An image on the output's grid; for points, the image that they were placed on.")
    ] = None
    spacing: options.Spacing = None
    interpolation: Annotated[Literal["linear", "cubic", "label"] | None, Option(help="[default: linear]")] = None
    fill: Annotated[float, Option(metavar="VALUE", help="The value of what lies outside INPUT.")] = 0
    destination: Annotated[
        Path | None,
        Option(help="The image that they go to, for FSL's transforms, for pixel counts, or to cut an RTSTRUCT by."),
    ] = None
    frame: Annotated[
        Literal["lps", "ras"] | None,
        Option(help="The frame of points whose file states none. [default: lps]"),
    ] = None
    structure: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Take only this one of an RTSTRUCT. May be repeated."),
    ] = None
    tensor: Annotated[bool, Option("--tensor", help="INPUT holds diffusion tensors: reorient them.")] = False
    tensor_order: Annotated[
        Literal["ants", "fsl", "mrtrix"] | None,
        Option(help="The tensors' layout. [default: told from the file]"),
    ] = None
    bvecs: Annotated[
        Path | None,
        Option(help="INPUT's b-vectors. They are rotated, and written beside the output."),
    ] = None
    scheduler: options.Scheduler = None
    quiet: options.Quiet = False
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")] = False

    def allow(self, subject: Path, kind: str, *taken: str) -> None:
        """Refuse the options that a kind of input does not take."""
        given = (field.name for field in fields(self) if getattr(self, field.name) not in (field.default, [], "linear"))
        if name := next((name for name in given if name not in (*_FOR_ALL, *taken)), None):
            value = f" {self.interpolation}" * (name == "interpolation")
            raise InputError(f"{subject}: --{name.replace('_', '-')}{value} does not apply to {kind}")

    def claim(self, path: Path, inputs: Iterable[object]) -> None:
        from lddmm_torch.io.output import refuse_existing

        refuse_existing(path, overwrite=self.overwrite, inputs=[self.reference, self.destination, self.bvecs, *inputs])

    def tell(self, message: str) -> None:
        if not self.quiet:
            print(message)


def carry(transform: str, source: Path, how: Carrying) -> None:
    from lddmm_torch.io.images.files import image_path, is_image_file
    from lddmm_torch.io.meshes.files import is_mesh_file
    from lddmm_torch.io.points.files import is_point_file
    from lddmm_torch.io.points.structures import is_structure_set
    from lddmm_torch.io.transforms.results import holds_section
    from lddmm_torch.io.transforms.routes import Route

    if holds_section(folder := Path(transform).expanduser()):
        return _through_section(folder, image_path(source), how)
    route, source = Route.parse([transform, *(how.then or [])], inverse=how.inverse), image_path(source)
    how.claim(how.output, [source, *route.files])
    if source.is_file() and (is_point_file(source) or is_mesh_file(source)):
        return _points(route, source, how)
    if is_structure_set(source):
        return _structures(route, source, how)
    if not is_image_file(source):
        raise InputError(f"{source}: not a known format of images, points or meshes")
    return (_tensors if how.tensor or how.tensor_order else _image)(route, source, how)


def _points(route: "Route", source: Path, how: Carrying) -> None:
    from lddmm_torch.io.applying.points import apply_to_points

    taken = {name: getattr(how, name) for name in ("frame", "reference", "destination", "spacing", "overwrite")}
    how.allow(source, "points", *taken)
    if beside := apply_to_points(route, source, how.output, **taken):
        print(f"The error bound of each point is in {beside}")


def _structures(route: "Route", source: Path, how: Carrying) -> None:
    from lddmm_torch.io.applying.structures import move_structures, names_path, structures_to_labels
    from lddmm_torch.io.images.dicom.datasets import DICOM
    from lddmm_torch.io.refusals import has_suffix

    if has_suffix(how.output, *DICOM):
        how.allow(source, "contours", "structure", "destination")
        return move_structures(route, source, how.output, how.structure or (), how.reference, how.destination)
    how.allow(source, "labels from contours", "structure", "destination", "labels")
    how.claim(names_path(how.output), [source])
    structures_to_labels(route, source, how.output, how.structure or (), how.destination or how.reference)
    return how.tell(f"The names of the labels are in {names_path(how.output)}")


def _tensors(route: "Route", source: Path, how: Carrying) -> None:
    from lddmm_torch.io.applying.images import apply_to_tensors

    how.allow(source, "tensors", "tensor", "tensor_order")
    apply_to_tensors(route, source, how.output, order=how.tensor_order, reference=how.reference)


def _planned(plan: Callable[..., "Warping"], source: Path, how: Carrying) -> "Warping":
    if how.labels and how.interpolation not in (None, "label"):
        raise InputError(f"{source}: --interpolation {how.interpolation} does not apply to labels")
    method = "label" if how.labels else how.interpolation or "linear"
    return plan(source, how.output, interpolation=method, reference=how.reference, fill=how.fill, spacing=how.spacing)


def _image(route: "Route", source: Path, how: Carrying) -> None:
    from lddmm_torch.cli.progress import progress_bar
    from lddmm_torch.io.applying.frames import apply_to_frames, turned_gradients
    from lddmm_torch.io.applying.images import plan_warping
    from lddmm_torch.io.images.gradients import Gradients, gradients_beside

    how.allow(
        source, "a series" if route.series else "an image", *_FOR_IMAGES, "bvecs", *["scheduler"] * (not route.series)
    )
    job, gradients = _planned(partial(plan_warping, route), source, how), None
    if how.bvecs:
        how.claim(gradients_beside(how.output), [source])
        gradients = turned_gradients(job, route, Gradients.read(how.bvecs, job.file.header))
    if route.series:
        with progress_bar(how.quiet) as progress:
            apply_to_frames(job, route, progress)
    else:
        _warp(job, how)
    if gradients:
        gradients.write(gradients_beside(how.output), job.written)
        how.tell(f"The rotated b-vectors are in {gradients_beside(how.output)}")


def _through_section(folder: Path, source: Path, how: Carrying) -> None:
    from lddmm_torch.io.applying.sections import place_points, plan_cut
    from lddmm_torch.io.points.files import is_point_file

    is_points = source.is_file() and is_point_file(source)
    if how.then or (how.inverse and not is_points):
        raise InputError(f"{folder}: {'--then' if how.then else '--inverse'} does not apply to the result of a section")
    how.allow(folder, "the result of a section", *(("frame", "spacing") if is_points else _FOR_IMAGES))
    how.claim(how.output, [source, *folder.iterdir()])
    if is_points:
        return place_points(folder, source, how.output, how.frame, how.reference, how.spacing)
    return _warp(_planned(partial(plan_cut, folder), source, how), how)


def _warp(job: "Warping", how: Carrying) -> None:
    from lddmm_torch.io.applying.images import apply_to_image

    if not (job.goes_by_blocks or how.scheduler):
        return apply_to_image(job)
    from lddmm_torch.cli.progress import progress_bar
    from lddmm_torch.images.slides.warping import apply_by_blocks

    with progress_bar(how.quiet) as progress:
        if how.scheduler is None:
            return apply_by_blocks(job, progress)
        if not job.file.levels:
            raise InputError(
                f"{job.file.name}: the workers of --scheduler read by blocks, which takes OME-Zarr or TIFF"
            )
        from lddmm_torch.studies.cluster import connect

        with connect(how.scheduler) as cluster:
            return apply_by_blocks(job, progress, cluster.map)
