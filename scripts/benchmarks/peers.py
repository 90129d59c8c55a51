"""Other registration tools as commands that read two images and write one ITK displacement field.

    python scripts/benchmarks/peers.py TOOL FIXED MOVING WARP THREADS [--affine] [--mask FILE]

The settings are each tool's defaults or those that it recommends for brains; pictures get greedy's recipe for slides.
`pip install ".[benchmark]"` brings greedy, ANTs, elastix and ConvexAdam.
FireANTs needs `pip install --no-deps fireants`, as it pins an old SimpleITK, and then whatever it asks for.
"""

import argparse
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from cases import is_picture


def grey_copy(picture: str, copy: Path) -> str:
    """The peers take one channel. Whatever resolution the file states, a pixel is the unit, as for the landmarks."""
    import SimpleITK as sitk

    pixels = sitk.GetArrayFromImage(sitk.ReadImage(picture))
    sitk.WriteImage(sitk.GetImageFromArray(pixels.reshape(*pixels.shape[:2], -1).mean(-1, dtype="float32")), copy)
    return str(copy)


def run_greedy(job: argparse.Namespace, scratch: Path, levels: str, smoothing: str = "", search: bool = False) -> None:
    from picsl_greedy import Greedy2D, Greedy3D

    program, window = Greedy3D, "2x2x2"
    if job.pictures:
        program, window, smoothing = Greedy2D, "8x8", "-s 6vox 5vox"
    images = [f"-m NCC {window}", f"-i {job.fixed} {job.moving}", f"-gm {job.mask}" if job.mask else ""]
    centred, turned, affine, field = (
        scratch / name for name in ("centred.mat", "turned.mat", "affine.mat", "field.nii")
    )
    deform = [*images, f"-n {levels}", smoothing, "-wp 0"]
    steps = [[*deform, f"-o {job.warp}"]]
    if job.affine:
        start = f"-ia {turned}" if search or job.pictures else "-ia-image-centers"
        steps = [
            ["-a", *images, start, "-n 100x50x10", f"-o {affine}"],
            [*deform, f"-it {affine}", f"-o {field}"],
            [f"-rf {job.fixed}", "-wp 0", f"-rc {job.warp}", f"-r {field} {affine}"],
        ]
    if job.affine and not levels:
        steps[1:] = [[f"-rf {job.fixed}", "-wp 0", f"-rc {job.warp}", f"-r {affine}"]]
    rigid = ["-a -dof 6", *images, "-n 100x50x0x0", f"-o {turned}"]
    if job.affine and job.pictures:
        steps[:0] = [[*rigid, "-ia-image-centers", "-search 5000 any 100"]]
    elif job.affine and search:
        steps[:0] = [["-moments 1", *images, f"-o {centred}"], [*rigid, f"-ia {centred}", "-search 500 any 5"]]
    for words in steps:
        program().execute(" ".join(["-V 0 -float", f"-threads {job.threads}", *words]))


def run_ants(job: argparse.Namespace, scratch: Path) -> None:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = job.threads
    import ants

    pair = [ants.image_read(path) for path in (job.fixed, job.moving)]
    how = (
        {"type_of_transform": "SyN"}
        if job.affine
        else {"type_of_transform": "SyNOnly", "initial_transform": "identity"}
    )
    transforms = ants.registration(*pair, outprefix=str(scratch / "part"), **how)["fwdtransforms"]
    shutil.move(ants.apply_transforms(*pair, transforms, compose=str(scratch / "whole")), job.warp)


def run_fireants(job: argparse.Namespace, scratch: Path) -> None:
    import torch
    from fireants.io import BatchedImages, Image
    from fireants.registration.greedy import GreedyRegistration

    torch.set_num_threads(int(job.threads))
    pair = [BatchedImages([Image.load_file(path, device="cpu")]) for path in (job.fixed, job.moving)]
    tutorial = {"iterations": [200, 100, 25], "cc_kernel_size": 5, "optimizer_lr": 0.5, "smooth_grad_sigma": 1}
    solver = GreedyRegistration([4, 2, 1], fixed_images=pair[0], moving_images=pair[1], progress_bar=False, **tutorial)
    solver.optimize()
    solver.save_as_ants_transforms(job.warp)


def run_elastix(job: argparse.Namespace, scratch: Path) -> None:
    """Its own parameter maps, by mutual information. Their spacing of knots is in mm, so it is set to 16 voxels."""
    import itk

    fixed, moving = (itk.imread(path, itk.F) for path in (job.fixed, job.moving))
    stages = itk.ParameterObject.New()
    if job.affine:
        stages.AddParameterMap(stages.GetDefaultParameterMap("affine"))
        stages.SetParameter(0, "AutomaticTransformInitialization", "true")
    stages.AddParameterMap(stages.GetDefaultParameterMap("bspline", 4, 16 * min(fixed.GetSpacing())))
    stages.SetParameter(int(job.affine), "MaximumNumberOfIterations", "500")
    options = {"fixed_mask": itk.imread(job.mask, itk.UC)} if job.mask else {}
    _, found = itk.elastix_registration_method(
        fixed, moving, parameter_object=stages, number_of_threads=int(job.threads), **options
    )
    itk.imwrite(itk.transformix_deformation_field(moving, found, output_directory=str(scratch)), job.warp)


def run_convexadam(job: argparse.Namespace, scratch: Path) -> None:
    """It takes two arrays of cubic voxels on one grid. Having no affine stage, it is given the centres of mass."""
    import numpy as np
    import SimpleITK as sitk
    import torch
    from convexAdam.convex_adam_MIND import convex_adam_pt

    torch.set_num_threads(int(job.threads))
    fixed, moving = (sitk.ReadImage(path, sitk.sitkFloat32) for path in (job.fixed, job.moving))
    shift = sitk.AffineTransform(3)
    if job.affine:
        shift = sitk.CenteredTransformInitializer(fixed, moving, shift, sitk.CenteredTransformInitializerFilter.MOMENTS)
    side = np.cbrt(np.prod(fixed.GetSpacing()))  # keeps the number of voxels
    cubes = sitk.Image(
        np.rint(np.multiply(fixed.GetSize(), fixed.GetSpacing()) / side).astype(int).tolist(), sitk.sitkUInt8
    )
    cubes.SetOrigin(fixed.GetOrigin())
    cubes.SetDirection(fixed.GetDirection())
    cubes.SetSpacing([side] * 3)
    pair = sitk.Resample(fixed, cubes), sitk.Resample(moving, cubes, shift)
    arrays = [torch.from_numpy(sitk.GetArrayFromImage(image)) for image in pair]
    in_voxels = convex_adam_pt(*arrays, dtype=torch.float32, device=torch.device("cpu"))
    steps = side * np.reshape(fixed.GetDirection(), (3, 3)).T[::-1]  # an array's axes are ITK's in reverse
    field = sitk.GetImageFromArray(np.asarray(in_voxels, float) @ steps, isVector=True)
    field.CopyInformation(cubes)
    sampler = sitk.TransformToDisplacementFieldFilter()
    sampler.SetReferenceImage(fixed)
    sampler.SetOutputPixelType(sitk.sitkVectorFloat32)
    sitk.WriteImage(sampler.Execute(sitk.CompositeTransform([shift, sitk.DisplacementFieldTransform(field)])), job.warp)


TOOLS: dict[str, Callable[[argparse.Namespace, Path], None]] = {
    "greedy": partial(run_greedy, levels="100x50x10"),
    "greedy-long": partial(run_greedy, levels="100x100x50", smoothing="-s 1.5vox 0.4vox"),
    "greedy-thin": partial(run_greedy, levels="100x50"),  # a third level crashes on thin stacks
    "greedy-search": partial(run_greedy, levels="100x50x10", search=True),
    "greedy-affine": partial(run_greedy, levels=""),
    "greedy-search-affine": partial(run_greedy, levels="", search=True),
    "convexadam": run_convexadam,
    "ants": run_ants,
    "elastix": run_elastix,
    "fireants": run_fireants,  # has no affine stage here
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tool", choices=TOOLS)
    for argument in "fixed", "moving", "warp", "threads":
        parser.add_argument(argument)
    parser.add_argument("--affine", action="store_true")
    parser.add_argument("--mask")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        given.pictures = is_picture(given.fixed)
        if given.pictures:
            given.fixed = grey_copy(given.fixed, Path(folder) / "fixed.nii")
            given.moving = grey_copy(given.moving, Path(folder) / "moving.nii")
        TOOLS[given.tool](given, Path(folder))
