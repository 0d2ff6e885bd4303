"""Remakes the README's pictures and the notebooks' outputs, all from synthetic footage: `make pictures`."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import cv2
import nbclient
import nbformat
import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

import torchtrack
from tests.editor.support import User, in_process
from torchtrack import config
from torchtrack.io.formats.calibration_files import read_calibration
from torchtrack.io.outputs.drawing import Annotated
from torchtrack.io.synthetic.site import SIZE, Avenue
from torchtrack.io.synthetic.street import Street

_ROOT = Path(__file__).parents[1]
_SIZE = (480, 270)  # width and height
_STEP = 2  # frames of the demo to each of the animation


def animate(path: Path) -> None:
    """Track the demo's street and draw on its clean frames, whose still backdrop costs a GIF nothing."""
    street = Street()
    with tempfile.TemporaryDirectory() as folder:
        street.save(Path(folder))
        results = list(torchtrack.track(folder))
    painter = Annotated(None, street.fps, config.load(), heads=lambda: False, blur=False, on_close=None)
    drawn = [painter.draw(result, image) for result, (image, _) in zip(results, street.frames(), strict=True)]
    small = [cv2.resize(image, _SIZE, interpolation=cv2.INTER_AREA)[..., ::-1] for image in drawn[::_STEP]]
    palette = Image.fromarray(cv2.vconcat(small[::8])).quantize(255, Image.Quantize.FASTOCTREE)
    first, *rest = (Image.fromarray(image).quantize(palette=palette, dither=Image.Dither.NONE) for image in small)
    first.save(path, save_all=True, append_images=rest, duration=1000 * _STEP / street.fps, loop=0, optimize=True)


def photograph(path: Path) -> None:
    """Draw on two cameras of a synthetic site, in Chromium."""
    avenue, marks = Avenue(2, spacing=2, headway=2), np.array([[-0.5, -2.5], [3, -2.5], [3, 4], [-0.5, 4]])
    first, second = (read_calibration(avenue.calibration(n)).from_ground(marks) for n in range(2))
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        address = stack.enter_context(in_process(folder / "site.toml", *avenue.save(folder)))
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=shutil.which("chromium"))
        user = User(browser.new_page(viewport={"width": 1280, "height": 720}), address, SIZE[::-1])
        for pixel, metres in zip(first, marks, strict=True):
            user.mark(pixel, metres)
        user.show("camera2")
        for number, pixel in enumerate(second, 1):
            user.share(f"point {number}", pixel)
        user.draw("Zone", "forecourt", (290, 165), (400, 165), (450, 240), (305, 240))
        user.draw("Line", "gate", (130, 245), (165, 160))
        user.click((140, 221))
        user.page.get_by_label("Time in the clip").fill("40")
        user.page.get_by_text("people coincide").wait_for(timeout=120_000)
        user.settle()
        user.page.evaluate("document.activeElement.blur(); document.querySelector('#list').scrollTo(0, 0)")
        user.page.screenshot(path=path, quality=88)


def execute(path: Path) -> None:
    """Run a notebook, and store its outputs in it."""
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    animate(_ROOT / "docs" / "demo.gif")
    photograph(_ROOT / "docs" / "draw.jpg")
    for file in sorted((_ROOT / "notebooks").glob("*.ipynb")):
        execute(file)
