import itertools
import json
import shutil
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from lddmm_torch.studies.atlas.sums import save_share, sum_shares


def array(path):
    return np.asarray(nib.load(path).dataobj).squeeze()


def radius(path, level):
    """Of the disc that has the area above a level, and that area's centre."""
    image, inside = nib.load(path), array(path) > level
    centre = nib.affines.apply_affine(image.affine, [*np.argwhere(inside).mean(0), 0])[:2]
    return np.sqrt(inside.sum() * np.prod(image.header.get_zooms()[:2]) / np.pi), centre


def agreement(maps):
    pairs = itertools.product(itertools.combinations(maps, 2), range(1, int(maps[0].max()) + 1))
    sizes = [(((a == n) & (b == n)).sum(), (a == n).sum() + (b == n).sum()) for (a, b), n in pairs]
    return np.mean([2 * both / total for both, total in sizes if total])


def carried(lddmm, out, labels):
    """Each subject's labels in the atlas's space, by `lddmm apply`."""
    for name, path in labels.items():
        target = out.parent / f"carried-{name}.nii.gz"
        assert lddmm("apply", out / "subjects" / name, path, "-o", target, "--labels", "--overwrite").returncode == 0
        yield array(target)


def test_the_mean_of_discs_on_different_grids(lddmm, here, disc, tmp_path):
    """Radii of 10, 12.5 and 20 have the geometric mean 13.57; their median and arithmetic mean are 0.6 or more away."""
    images = [
        disc(tmp_path / "a.nii.gz", (10, 10), shape=(56, 50), origin=100, gain=1000, floor=-500),
        disc(tmp_path / "b.nii.gz", (12.5, 12.5), shape=(90, 90), spacing=0.6, gain=2),
        disc(tmp_path / "c.nii.gz", (20, 20), shape=(80, 80), spacing=0.8, origin=-40, gain=0.01),
    ]
    out = tmp_path / "out"
    assert lddmm("atlas", *images, "-o", out).returncode == 0
    size, centre = radius(out / "template.nii.gz", 0.5)
    assert size == pytest.approx(13.57, abs=0.3) and array(out / "template.nii.gz").max() == pytest.approx(2, rel=0.05)
    centres = [radius(image, level)[1] for image, level in zip(images, (-250, 0.5, 0.0025), strict=True)]
    assert centre == pytest.approx(np.mean(centres, 0), abs=0.5)
    assert agreement(list(carried(lddmm, out, {n: tmp_path / f"{n}_labels.nii.gz" for n in "abc"}))) > 0.92


def test_discs_of_very_different_sizes_have_a_mean(lddmm, here, disc, tmp_path):
    images = [disc(tmp_path / f"{size}.nii.gz", (size, size), shape=(64, 64)) for size in (8, 16, 24)]
    assert lddmm("atlas", *images, "-o", tmp_path / "out").returncode == 0
    assert radius(tmp_path / "out" / "template.nii.gz", 0.25)[0] == pytest.approx((8 * 16 * 24) ** (1 / 3), abs=0.5)


def test_a_round_of_only_some_subjects_keeps_the_template_on_its_grid(lddmm, here, disc, tmp_path, monkeypatch):
    monkeypatch.setattr("lddmm_torch.studies.atlas.rounds._SCOUTS", 2)
    places = {12: -500, 13: 100, 14: 400}
    images = [disc(tmp_path / f"{size}.nii.gz", (size, size), origin=origin) for size, origin in places.items()]
    assert lddmm("atlas", *images, "-o", tmp_path / "out").returncode == 0
    assert radius(tmp_path / "out" / "template.nii.gz", 0.25)[0] == pytest.approx(13, abs=0.5)


def test_variability_and_mean_string_are_those_of_the_subjects(lddmm, here, disc, tmp_path):
    """The cores' radii are 6, 8 and 10 within one outline, so the core's edge varies by √(8/3) and the outline not."""
    images = [disc(tmp_path / f"{core}.nii.gz", (20, 20), shape=(56, 56), core=core / 20) for core in (6, 8, 10)]
    out = tmp_path / "out"
    assert lddmm("atlas", *images, "-o", out, "--init", "none").returncode == 0
    assert radius(out / "template.nii.gz", 0.75)[0] == pytest.approx(8, abs=0.3)
    spread, distance = array(out / "variability.nii.gz"), np.hypot(*(np.indices((56, 56)) - 27.5))
    assert spread[abs(distance - 8) < 0.5].mean() == pytest.approx(np.sqrt(8 / 3), rel=0.15)
    warps = np.array([array(path) for path in out.glob("subjects/*/warp.nii.gz")])
    # The images pin only the motion across their edges.
    outwards = (warps * np.moveaxis(np.indices((56, 56)) - 27.5, 0, -1)).sum(-1) / distance
    assert outwards.std(0)[abs(distance - 20) < 0.5].mean() < 0.15
    assert max(abs(outwards.mean(0)[abs(distance - edge) < 0.5]).mean() for edge in (8, 20)) < 0.15
    inside = distance < 22
    assert np.sqrt(warps.var(0).sum(-1))[inside] == pytest.approx(spread[inside], abs=0.2)

    from lddmm_torch.images.results.result import RegistrationResult
    from lddmm_torch.io.transforms.fields import read_displacement

    results = [RegistrationResult.load(path) for path in out.glob("subjects/*")]
    # Each geodesic has its own number of steps, so each step is cut in two to find the first half of the time.
    halves = (np.repeat([step.array for step in r.velocities], 2, 0)[: len(r.velocities)] for r in results)
    mean = np.mean([np.mean(half, 0) for half in halves], 0)
    assert read_displacement(out / "mean_velocity" / "0.nii.gz").array == pytest.approx(mean, abs=1e-5)
    string = array(out / "mean_string.nii.gz")
    assert string.shape == (56, 56, 5) and string[..., 0] == pytest.approx(array(out / "template.nii.gz"), abs=1e-4)


@pytest.mark.parametrize("method", ["beg", "zero-temperature", "finite-temperature"])
def test_neither_order_nor_names_matter(lddmm, here, sample, tmp_path, contents, method, brief):
    images, options = sample[1][::2], ["--rounds", 2, "--method", method]
    options += ["--strings", 2, *brief] * (method != "beg")
    renamed = [shutil.copy(image, tmp_path / f"{9 - n}.nii.gz") for n, image in enumerate(images)]
    assert lddmm("atlas", *images, "-o", tmp_path / "a", *options).returncode == 0
    assert lddmm("atlas", *renamed[::-1], "-o", tmp_path / "b", *options).returncode == 0
    first, second = contents(tmp_path / "a"), contents(tmp_path / "b")
    assert all(first[name] == second[name] for name in ("template.nii.gz", "variability.nii.gz", "mean_string.nii.gz"))
    assert first["subjects/s0/warp.nii.gz"] == second["subjects/9/warp.nii.gz"]
    assert ("subjects/s0/uncertainty.nii.gz" in first) == (method != "beg")
    labels = {image.name[:2]: image.with_name(f"{image.name[:2]}_labels.nii.gz") for image in images}
    assert agreement(list(carried(lddmm, tmp_path / "a", labels))) > 0.88


def test_pictures_and_turned_axes(lddmm, here, sample, tmp_path):
    from PIL import Image

    for n, image in enumerate(sample[1][:2]):
        colours = np.pad(array(image) / array(image).max(), 3 * n)[..., None] * [250, 120, 40]
        Image.fromarray(colours.astype(np.uint8)).save(tmp_path / f"{n}.png")
    assert lddmm("atlas", *tmp_path.glob("*.png"), "-o", tmp_path / "colour", "--rounds", 2).returncode == 0
    assert array(tmp_path / "colour" / "template.nii.gz").max((0, 1)) == pytest.approx([250, 120, 40], rel=0.03)

    plain = nib.load(sample[1][0])
    nib.save(
        nib.Nifti1Image(
            plain.get_fdata().T[::-1], plain.affine @ [[0, 1, 0, 0], [-1, 0, 0, 47], [0, 0, 1, 0], [0, 0, 0, 1]]
        ),
        tmp_path / "turned.nii",
    )
    assert lddmm("atlas", sample[1][0], tmp_path / "turned.nii", "-o", tmp_path / "same", "--rounds", 2).returncode == 0
    assert np.abs(array(tmp_path / "same" / "template.nii.gz") - plain.get_fdata()).mean() < 0.01


def test_a_subject_that_cannot_be_registered_fails_alone(lddmm, here, sample, disc, tmp_path):
    far = disc(tmp_path / "far.nii.gz", origin=1000)
    with pytest.warns(UserWarning, match="round 1 went on without far"):
        done = lddmm("atlas", *sample[1][:2], far, "-o", tmp_path / "out", "--rounds", 2, "--init", "none")
    assert done.returncode == 1 and "2 registered, 0 already finished, 1 failed" in done.stdout
    assert sorted(path.name for path in (tmp_path / "out" / "subjects").iterdir()) == ["s0", "s1"]


@pytest.mark.long
def test_noise_that_is_not_undone_blurs_the_mean(lddmm, here, sample, tmp_path):
    def sharpness(method, *options):
        out = tmp_path / method
        lddmm("atlas", *sample[1][2:4], "-o", out, "--rounds", 2, "--method", method, *options)
        return np.square(np.gradient(array(out / "template.nii.gz"))).sum()

    noisy = "--strings", 4, "--noise", 2
    plain, zero, finite = (
        sharpness("beg"),
        sharpness("zero-temperature", *noisy),
        sharpness("finite-temperature", *noisy),
    )
    assert finite < 0.9 * min(plain, zero)


def test_resuming_redoes_nothing_and_changes_nothing(lddmm, here, sample, tmp_path, contents, monkeypatch, brief):
    monkeypatch.setattr("lddmm_torch.studies.atlas.sums._BETWEEN_CHECKPOINTS", 2)
    command = "atlas", *sample[1][:3], *brief, "--rounds", 3, "-o"
    lddmm(*command, tmp_path / "unbroken")
    unbroken, here.done = here.done, []
    for here.limit in 7, 8, 9, 11, 13, 14:
        assert lddmm(*command, tmp_path / "out").returncode == 130
    here.limit = None
    assert lddmm(*command, tmp_path / "out").returncode == 0
    assert "0 registered, 3 already finished" in lddmm(*command, tmp_path / "out").stdout
    assert here.done == unbroken
    shutil.rmtree(tmp_path / "out" / "subjects" / "s1")
    assert "1 registered, 2 already finished" in lddmm(*command, tmp_path / "out").stdout
    assert contents(tmp_path / "out") == contents(tmp_path / "unbroken")


@pytest.mark.long
def test_a_killed_run_resumes(lddmm, here, sample, tmp_path, kill_when, contents, brief):
    out, command = tmp_path / "out", ("atlas", *sample[1][:4], *brief, "--rounds", 3, "-o")
    kill_when(out, ".study/*/round-2/0.npz", *command, out, "--workers", 2)
    assert lddmm(*command, out).returncode == 0
    assert set(here.done) == {"RegisterSubject"} and len(here.done) < 8
    lddmm(*command, tmp_path / "unbroken")
    assert contents(out) == contents(tmp_path / "unbroken")


def test_changes_are_noticed(lddmm, here, disc, tmp_path, contents, brief):
    def atlas(images, name, *options):
        return lddmm("atlas", *images, "-o", tmp_path / name, "--rounds", 1, *brief, *options).stdout

    images = [disc(tmp_path / f"{n}.nii.gz", (10 + n, 12)) for n in range(3)]
    atlas(images, "out")
    assert "3 registered" in atlas(images, "out", "--init", "none")
    disc(images[0], (14, 9))
    assert "3 registered" in atlas(images, "out", "--init", "none")
    for name in "out", "fresh":
        assert "2 registered" in atlas(images[:2], name)
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")


def test_bad_input_is_refused_and_leaves_nothing(lddmm, here, sample, disc, tmp_path):
    nib.save(nib.Nifti1Image(np.ones((8, 8, 8, 2), np.float32), np.eye(4)), tmp_path / "series.nii")
    cases = {
        "at least two": [],
        "no such file": [tmp_path / "absent.nii"],
        "constant": [disc(tmp_path / "flat.nii", gain=0)],
        "is 3D": [disc(tmp_path / "ball.nii", (5, 5, 5), shape=(16, 16, 16))],
        "series of 2": [tmp_path / "series.nii"],
        "this atlas replaces": [disc(tmp_path / "own" / "template.nii.gz"), "-o", tmp_path / "own"],
    }
    for cause, more in cases.items():
        done = lddmm("atlas", "-o", tmp_path / "out", sample[1][0], *more)
        assert done.returncode == 2 and cause in done.stderr and done.stderr.count("\n") == 1
        assert not (tmp_path / "out").exists()


def test_neither_memory_nor_the_work_folder_grows_with_the_subjects(here, tmp_path):
    def peaks(count):
        folder, files = tmp_path / str(count), []

        def task(number, path):
            return lambda device: save_share({"image": np.full(100_000, number, np.float32)}, path)

        tracemalloc.start()
        sums = sum_shares(folder, [""] * count, task, here, 1, lambda *_: files.append(len(list(folder.iterdir()))))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (sums["image"] == count * (count - 1) / 2).all()
        return peak, max(files)

    few, many = peaks(32), peaks(128)
    assert many[0] < few[0] + 400_000 and many[1] == few[1]


@pytest.mark.long
def test_brain_slices(lddmm, here, data, tmp_path):
    subjects = sorted((data / "brain2d-neurite-oasis").glob("OASIS*"))[:6]
    assert lddmm("atlas", *(s / "slice_norm.nii.gz" for s in subjects), "-o", tmp_path / "out").returncode == 0
    labels = {subject.name: subject / "slice_seg24.nii.gz" for subject in subjects}
    before = agreement([array(path) for path in labels.values()])
    assert agreement(list(carried(lddmm, tmp_path / "out", labels))) > before + 0.12
    template, subject = (nib.load(p) for p in (tmp_path / "out" / "template.nii.gz", subjects[0] / "slice_norm.nii.gz"))
    assert template.shape == subject.shape and np.allclose(template.affine, subject.affine)


@pytest.mark.long
def test_hippocampi(lddmm, here, data, tmp_path):
    images = sorted((data / "hippocampus3d-msd" / "images").glob("*.nii.gz"))[:5]
    assert lddmm("atlas", *images, "-o", tmp_path / "out", "--rounds", 3).returncode == 0
    labels = {image.name.split(".")[0]: image.parents[1] / "labels" / image.name for image in images}
    assert agreement(list(carried(lddmm, tmp_path / "out", labels))) > 0.7
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    assert record["rms_mean_displacement"] < record["rms_displacement"] / 2
