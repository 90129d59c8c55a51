import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
from PIL import Image as pillow

from lddmm_torch import Grid, Image, Registration

QUIET_BROWSER = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars --force-device-scale-factor=1"
)


def ball(grid, radius, name):
    distance = np.linalg.norm(grid.points() - grid.centre, axis=-1)
    values = 1 / (1 + np.exp(distance - radius))
    return Image(values.astype(np.float32), grid, name), Image(
        (distance < radius) * np.uint8(7), grid, f"{name} labels"
    )


@pytest.fixture(scope="session")
def balls():
    """A ball of radius 14 mm brought on to one of 10 mm, in a box of 48 × 60 × 42 mm with thick slices."""
    grid = Grid.regular((32, 40, 14), (1.5, 1.5, 3))
    (fixed, fixed_labels), (moving, moving_labels) = ball(grid, 10, "small"), ball(grid, 14, "large")
    register = Registration(init="none", similarity="ssd", strings=3, noise=0.5, device="cpu")
    return register(fixed, moving, fixed_labels=fixed_labels, moving_labels=moving_labels)


@pytest.fixture
def browser(tmp_path):
    """Open a page in Chromium and run the body of an async function in it. Returns its value and a screenshot."""
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        pytest.skip("needs chromium on the PATH")
    flags = QUIET_BROWSER.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def run(page, script, size=(1240, 1400)):
        probe = f"""<script>addEventListener("load", async () => {{
            const one = (selector) => document.querySelector(selector);
            const all = (selector) => [...document.querySelectorAll(selector)];
            const value = await (async () => {{ {script} }})().catch((error) => String(error));
            document.documentElement.dataset.answer = JSON.stringify(value);
        }})</script>"""
        copy, shot = tmp_path / "probed.html", tmp_path / "screenshot.png"
        copy.write_text(page.read_text(encoding="utf-8") + probe, encoding="utf-8")
        options = (
            f"--user-data-dir={tmp_path / 'profile'}",
            f"--window-size={size[0]},{size[1]}",
            f"--screenshot={shot}",
        )
        command = [program, *flags, *options, "--virtual-time-budget=5000", "--dump-dom", copy.as_uri()]
        dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180).stdout
        with pillow.open(shot) as picture:
            return json.loads(unescape(re.search('data-answer="([^"]*)"', dom)[1])), np.array(picture.convert("RGB"))

    return run
