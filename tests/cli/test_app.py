"""What holds for every command."""

import io
import pkgutil
import shutil
import sys

import numpy as np
import pytest
import typer

from lddmm_torch import Grid, Image, __version__, write_image
from lddmm_torch.cli import commands
from lddmm_torch.cli.app import application, main

NAMES = [module.name for module in pkgutil.iter_modules(commands.__path__)]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = np.indices((32, 32)) - 15.5
    for name, width in ("a", 8), ("b", 10):
        inside = np.clip(4 * (1 - np.hypot(x / width, y / 9)), 0, 1)
        write_image(Image(inside, Grid.regular(x.shape)), f"{name}.nii.gz")
    write_image(Image((inside > 0.5).astype(np.uint8), Grid.regular(x.shape)), "labels.nii.gz")
    np.savetxt("a.csv", [[0, 0], [1, 0], [0, 1]], delimiter=",")
    (tmp_path / "pairs.csv").write_text("fixed,moving\na.nii.gz,b.nii.gz\n")
    return tmp_path


def test_version_and_short_help(lddmm):
    assert lddmm("--version").stdout == f"lddmm {__version__}\n"
    assert all(name in lddmm("-h").stdout for name in NAMES)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize("name", NAMES)
def test_help_prints_in_any_encoding(monkeypatch, name, encoding):
    monkeypatch.setattr(sys, "argv", ["lddmm", name, "-h"])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding))
    with pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code and b"Usage: lddmm " + name.encode() in written.getvalue()


@pytest.mark.parametrize("error", [KeyError("lost"), EOFError("lost"), RuntimeError("lost\nand found")])
def test_any_error_is_one_line_unless_its_traceback_is_asked_for(lddmm, files, monkeypatch, error):
    def failing(*_, **__):
        raise error

    monkeypatch.setattr("lddmm_torch.cli.registering.register_files", failing)
    command = "register", "a.nii.gz", "b.nii.gz", "-o", "out"
    done = lddmm(*command)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and f"{type(error).__name__}: " in done.stderr
    for flagged in (*command, "--traceback"), ("--traceback", *command):
        assert "in failing" in lddmm(*flagged).stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("register a.nii.gz b.nii.gz -o out --threads 99999999999", "--threads"),
        ("batch pairs.csv -o out --workers 99999999999", "--workers"),
        ("atlas a.nii.gz b.nii.gz -o out --rounds 1000000000", "--rounds"),
        ("register a.nii.gz b.nii.gz -o ~nosuchuser/x", "~nosuchuser"),
        ("batch pairs.csv -o ~nosuchuser/x", "~nosuchuser"),
        ("match a.csv a.csv -o ~nosuchuser/x", "~nosuchuser"),
        ("report ~nosuchuser/x", "~nosuchuser"),
        ("demo -o ~nosuchuser/x", "~nosuchuser"),
    ],
)
def test_absurd_options_are_refused(lddmm, files, arguments, cause):
    done = lddmm(*arguments.split())
    assert done.returncode == 2 and cause in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "name", "original"),
    [
        ("register a.nii.gz b.nii.gz --moving-labels", "labels.nii.gz", "labels.nii.gz"),
        ("register a.nii.gz", "warped.nii.gz", "b.nii.gz"),
        ("batch", "summary.csv", "pairs.csv"),
        ("atlas a.nii.gz", "template.nii.gz", "b.nii.gz"),
        ("match a.csv", "matched.csv", "a.csv"),
        ("mean a.csv", "mean.csv", "a.csv"),
        ("infer a.csv a.csv a.csv --template", "template.csv", "a.csv"),
        ("sample --samples 1 --time-steps 1", "sample_000.nii.gz", "a.nii.gz"),
    ],
)
def test_no_command_replaces_its_input(lddmm, files, arguments, name, original):
    if name != original:
        shutil.copy(original, name)
    before = (files / name).read_bytes()
    done = lddmm(*arguments.split(), name, "-o", ".", "--overwrite")
    assert done.returncode == 2 and f"{name}: an input cannot be" in done.stderr
    assert (files / name).read_bytes() == before


@pytest.mark.parametrize("name", NAMES)
def test_help_is_whole_and_ends_with_examples_that_parse(lddmm, name):
    command = typer.main.get_command(application([name])).commands[name]
    assert " ".join(command.help.split()) in " ".join(lddmm("-h").stdout.split())
    text = lddmm(name, "-h").stdout
    assert all(option in text for each in command.params if each.param_type_name == "option" for option in each.opts)
    for example in text.rpartition("Example")[2].splitlines()[1:]:
        assert example.split()[:2] == ["lddmm", name]
        command.make_context(name, example.split()[2:])
