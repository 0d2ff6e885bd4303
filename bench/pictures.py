"""Remakes the README's animation and the notebooks' outputs, all from synthetic footage: `make pictures`."""

import tempfile
from pathlib import Path

import cv2
import nbclient
import nbformat
from PIL import Image

import torchtrack
from torchtrack import config
from torchtrack.io.outputs.drawing import Annotated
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


def execute(path: Path) -> None:
    """Run a notebook, and store its outputs in it."""
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    animate(_ROOT / "docs" / "demo.gif")
    for file in sorted((_ROOT / "notebooks").glob("*.ipynb")):
        execute(file)
