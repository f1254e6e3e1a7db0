"""Writes the README's picture: the first screen of the demo's report. It needs Chromium."""

import argparse
import io
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from fcapm_dask.cli import main as fcapm

WIDTH, SHARPNESS, COLOURS = 1184, 1.5, 64
MARGIN = 16
OFFLINE = ["--disable-background-networking", "--disable-component-update"]


def first_screen(report: Path) -> Image.Image:
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*OFFLINE, "--disable-lcd-text"]
        )
        page = chromium.new_page(
            viewport={"width": WIDTH, "height": WIDTH}, device_scale_factor=SHARPNESS
        )
        page.goto(report.as_uri())
        bottom = page.evaluate("document.getElementById('answers').getBoundingClientRect().bottom")
        shot = page.screenshot(clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + MARGIN})
    return Image.open(io.BytesIO(shot)).convert("RGB")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.picture", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/report.png")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as folder:
        if status := fcapm(["demo", str(Path(folder, "demo"))]):
            sys.exit(status)
        picture = first_screen(Path(folder, "demo", "report", "index.html"))
    few = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    few.save(out, optimize=True)
    print(f"Picture: {out}, {out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
