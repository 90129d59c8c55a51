"""Other registration tools as commands that read two images and write one ITK displacement field.

    python scripts/benchmarks/peers.py TOOL FIXED MOVING WARP THREADS [--affine] [--mask FILE]

The settings are those that each tool recommends for brains. `pip install ".[benchmark]"` brings greedy and ANTs;
FireANTs needs `pip install --no-deps fireants`, as it pins an old SimpleITK, and then whatever it asks for.
"""

import argparse
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path


def run_greedy(job: argparse.Namespace, scratch: Path, levels: str, smoothing: str = "", search: bool = False) -> None:
    from picsl_greedy import Greedy3D

    images = ["-m NCC 2x2x2", f"-i {job.fixed} {job.moving}", f"-gm {job.mask}" if job.mask else ""]
    centred, turned, affine, field = (
        scratch / name for name in ("centred.mat", "turned.mat", "affine.mat", "field.nii")
    )
    deform = [*images, f"-n {levels}", smoothing, "-wp 0"]
    steps = [[*deform, f"-o {job.warp}"]]
    if job.affine:
        steps = [
            ["-a", *images, f"-ia {turned}" if search else "-ia-image-centers", "-n 100x50x10", f"-o {affine}"],
            [*deform, f"-it {affine}", f"-o {field}"],
            [f"-rf {job.fixed}", "-wp 0", f"-rc {job.warp}", f"-r {field} {affine}"],
        ]
    if job.affine and search:
        steps[:0] = [
            ["-moments 1", *images, f"-o {centred}"],
            ["-a -dof 6", *images, f"-ia {centred}", "-search 500 any 5", "-n 100x50x0x0", f"-o {turned}"],
        ]
    for words in steps:
        Greedy3D().execute(" ".join(["-V 0 -float", f"-threads {job.threads}", *words]))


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


TOOLS: dict[str, Callable[[argparse.Namespace, Path], None]] = {
    "greedy": partial(run_greedy, levels="100x50x10"),
    "greedy-long": partial(run_greedy, levels="100x100x50", smoothing="-s 1.5vox 0.4vox"),
    "greedy-thin": partial(run_greedy, levels="100x50"),  # a third level crashes on thin stacks
    "greedy-search": partial(run_greedy, levels="100x50x10", search=True),
    "ants": run_ants,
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
        TOOLS[given.tool](given, Path(folder))
