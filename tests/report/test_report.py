import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps
from scipy.ndimage import find_objects, label

from lddmm_torch import Grid, Image, Registration
from lddmm_torch.cli.demo_images import demo_subjects
from lddmm_torch.report.page import write_report
from lddmm_torch.report.planes import sample
from lddmm_torch.report.views import Views

AWKWARD = "</title></script><img src=x onerror=\"document.body.id='ran'\"> {{ 7*7 }} $\\x$ &amp; é"


def bright_radius(pixels, pixel):
    return np.sqrt(np.count_nonzero(pixels[..., 0] > 127) / np.pi) * pixel


def sections(path):
    return re.findall(r'<section[^>]* id="(\w+)"', path.read_text(encoding="utf-8"))


def test_the_string_shrinks_the_ball_and_agrees_with_the_result(balls):
    string = Views(balls).string(3)
    radii = [bright_radius(view.panels[1].pixels, view.panels[1].plane.pixel) for view in string]
    np.testing.assert_allclose(radii, [14, 12, 10], atol=0.8)
    halfway = string[1].panels[0]
    expected = sample(balls.string(0.5), halfway.plane.points())[..., 0]
    assert np.abs(halfway.pixels[..., 0] / 255 - expected).mean() < 0.01


def test_outlines_and_grid_move_with_the_image(balls):
    views = Views(balls)
    plane = views.planes[1]
    centre = plane.project(balls.fixed.grid.centre)
    for view, expected in zip(views.labels(), ([10, 14], [10, 10]), strict=True):
        found = [np.linalg.norm(np.concatenate(lines) - centre, axis=1).mean() for _, lines in view.panels[1].lines]
        np.testing.assert_allclose(np.array(found) * plane.pixel, expected, atol=0.8)
    # A ball shrunk from 14 to 10 holds 1.4 times the length of line for its area.
    lines, lengths = views.grid().panels[1].lines[0][1], []
    for line in lines:
        inside = np.linalg.norm(line[1:] - centre, axis=1) * plane.pixel < 10
        lengths.append(np.linalg.norm(np.diff(line, axis=0), axis=1)[inside].sum())
    spacing = max(max(other.size) for other in views.planes) / 28
    assert sum(lengths) / (2 * np.pi * (10 / plane.pixel) ** 2 / spacing) == pytest.approx(1.4, abs=0.15)


def test_the_jacobian_is_red_where_moving_is_larger_and_its_bar_gives_the_value(balls):
    view = Views(balls).jacobian()
    panel, point = view.panels[0], balls.fixed.grid.centre + np.array([6, 0, 0])
    column, row = panel.plane.project(point).astype(int)
    colour, value = panel.pixels[row, column] / 255, sample(balls.jacobian, panel.plane.points()[row, column])[0]
    assert value > 1.2
    assert colour[0] > colour[2] + 0.1
    ticks = np.log([float(tick) for tick in view.scale.ticks])
    expected = colormaps[view.scale.colours](np.interp(np.log(value), ticks, np.linspace(0, 1, len(ticks))))
    np.testing.assert_allclose(colour, expected[:3], atol=0.16)


def test_the_command_writes_one_file_with_every_view(balls, lddmm, tmp_path):
    balls.save(tmp_path / "result")
    page = tmp_path / "result" / "report.html"
    for _ in range(2):
        done = lddmm("report", tmp_path / "result")
        assert (done.returncode, done.stdout.strip()) == (0, str(page))
    assert sections(page) == [
        "verdict",
        "compare",
        "outlines",
        "deformation",
        "uncertainty",
        "string",
        "energy",
        "labels",
        "figures",
        "choices",
    ]
    text = page.read_text(encoding="utf-8")
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', text)} == {"data:"}
    assert f"<td>{balls.dice[7]:.3f}</td>" in text
    assert lddmm("report", tmp_path / "result", "-o", tmp_path / "new" / "other.html").returncode == 0
    assert (tmp_path / "new" / "other.html").read_bytes() == page.read_bytes()


def test_refusals_are_one_line_and_write_nothing(balls, lddmm, tmp_path):
    balls.save(tmp_path / "bare", outputs=["warped"])
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for arguments, cause in [
        ([tmp_path / "bare"], "no state"),
        ([tmp_path], "not a finished result"),
        ([tmp_path / "bare", "-o", tmp_path / "bare" / "warped.nii.gz"], "must end in .html"),
    ]:
        done = lddmm("report", *arguments)
        assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
        assert cause in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("shape", "channels", "settings", "labelled", "more"),
    [
        ((), (), {}, False, []),
        ((), (3,), {"strings": 1}, False, []),  # one string has no spread
        ((), (2,), {"strings": 2, "string_iterations": None}, True, ["outlines", "uncertainty", "labels"]),
        ((2,), (), {}, True, ["outlines"]),
        ((4,), (6,), {"tensors": True}, False, ["weights"]),
    ],
)
def test_each_kind_of_result_shows_what_it_has(tmp_path, shape, channels, settings, labelled, more):
    def image(source, channels=()):
        array = source.array[::6, ::6]
        array = np.multiply.outer(array, np.ones(shape, array.dtype))
        grid = Grid.regular(array.shape, 0.001)
        return Image(
            np.multiply.outer(array, np.float32([3, 0, 1, 0, 0, 1][: channels[0]])) if channels else array, grid
        )

    (fixed, _), (moving, labels) = demo_subjects()
    register = Registration("fast", init="none", device="cpu", **settings)
    result = register(
        image(fixed, channels), image(moving, channels), moving_labels=image(labels) if labelled else None
    )
    write_report(result, tmp_path / "report.html")
    assert set(sections(tmp_path / "report.html")) == {
        "verdict",
        "compare",
        "deformation",
        "string",
        "energy",
        "figures",
        "choices",
        *more,
    }
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_the_figure_has_the_views_of_the_page_and_plain_names(balls):
    named = replace(balls, moving=replace(balls.moving, name=AWKWARD + "\udcff"), warnings=("3 voxels are NaN",))
    figure = named.plot()
    titles = {axes.get_title("left") for axes in figure.axes}
    assert {"Before", "After", "Labels after", "Deformed grid", "Jacobian", "Uncertainty", "t = 0.5", "Dice"} <= titles
    heading = figure.subfigs[0].texts[0].get_text()
    assert AWKWARD in heading
    assert "Warning: 3 voxels are NaN" in heading
    assert figure._repr_png_().startswith(b"\x89PNG")  # $\x$ would fail as a formula


def test_drawing_leaves_pyplot_and_torch_alone():
    code = "import sys, lddmm_torch.report.overview, lddmm_torch.report.page; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib.pyplot", "torch"} & set(loaded)


@pytest.fixture(scope="module")
def page(balls, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    write_report(balls, path)
    return path


@pytest.mark.parametrize(("share", "radius", "width"), [(0, 14, 1240), (1, 10, 600)])
def test_the_slider_swaps_the_balls_on_screen_and_they_are_round(balls, page, browser, share, radius, width):
    script = f"""
        const slider = one("#compare input[type=range]");
        slider.value = {share};
        slider.dispatchEvent(new Event("input"));
        return all("#compare .view:first-child .panel").map((panel) => panel.getBoundingClientRect());"""
    boxes, screen = browser(page, script, (width, 1400))
    planes = Views(balls).planes
    pixel = planes[0].pixel * planes[0].size[0] / boxes[0]["width"]  # one scale must serve all three
    assert len(boxes) == 3
    for box in boxes:
        bright = screen[int(box["top"]) : int(box["bottom"]), int(box["left"]) : int(box["right"]), 2] > 127
        parts = label(bright)[0]
        spans = find_objects(parts)[parts[len(parts) // 2, parts.shape[1] // 2] - 1]
        np.testing.assert_allclose([(span.stop - span.start) * pixel / 2 for span in spans], radius, atol=0.6)


def test_dragging_flicker_and_the_string_respond(page, browser):
    script = """
        const wait = (ms) => new Promise((done) => setTimeout(done, ms));
        const opacity = () => getComputedStyle(one(".over")).opacity;
        const time = () => all("#string figcaption").filter((text) => text.offsetHeight).map((text) => text.innerText);
        const panel = one("#compare .panel"), box = panel.getBoundingClientRect(), found = {};
        panel.dispatchEvent(new PointerEvent("pointermove", {buttons: 1, clientX: box.left + box.width / 4}));
        found.dragged = one("#compare input[type=range]").valueAsNumber;
        one("input[value=flicker]").click();
        found.flicker = [opacity(), await wait(900).then(opacity), await wait(600).then(opacity)];
        one("#string input").value = 2;
        one("#string input").dispatchEvent(new Event("input"));
        found.moved = time();
        one("#string button").click();
        await wait(720);
        one("#string button").click();
        found.played = await wait(500).then(time);
        return found;"""
    expected = {"dragged": 0.25, "flicker": ["1", "0", "1"], "moved": ["t = 0.25"], "played": ["t = 0.75"]}
    assert browser(page, script)[0] == expected


def test_names_and_warnings_stay_text(balls, browser, tmp_path):
    roles = "fixed", "moving", "fixed_labels", "moving_labels"
    named = {role: replace(getattr(balls, role), name=AWKWARD) for role in roles}
    write_report(replace(balls, **named, warnings=(AWKWARD, "latin\udce9.nii")), tmp_path / "report.html")
    script = """return {
        title: document.title,
        texts: all(".solid > .names dd, #warnings li").map((element) => element.textContent),
        ran: document.body.id,
        broken: all("img").filter((image) => !image.naturalWidth).length};"""
    texts = [AWKWARD, "latin\\udce9.nii", *[AWKWARD] * 4]
    expected = {"title": f"{AWKWARD} to {AWKWARD}", "texts": texts, "ran": "", "broken": 0}
    assert browser(tmp_path / "report.html", script)[0] == expected
