"""A linear SVM over HOG blocks, and its file."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.hog.layout import CELL, FEATURES

from ...core.errors import InputError
from ...core.text import read_text
from ...geometry.boxes import BOTTOM, TOP

FORMAT, VERSION = "torchtrack-hog", 1
SHIPPED = {"hog": "people.json", "head": "head.json"}


@dataclass(frozen=True)
class HogModel:
    """The weights that score one window, and where the object lies in it."""

    weights: Array  # (rows, columns, 36) float32, the window counted in blocks
    bias: float
    box: tuple[float, ...]  # the object within the window, xyxy
    kind: str  # body or head
    threshold: float  # the score of an even bet
    credit: str = ""

    @property
    def window(self) -> tuple[int, int]:
        """Height and width in pixels."""
        return CELL * (self.weights.shape[0] + 1), CELL * (self.weights.shape[1] + 1)

    @property
    def height(self) -> float:
        """Of the object within the window, in pixels."""
        return self.box[BOTTOM] - self.box[TOP]

    def dumps(self) -> str:
        """The model as the JSON of its file."""
        weights = [float(f"{value:.8g}") for value in self.weights.ravel()]
        fields = {"kind": self.kind, "credit": self.credit, "window": self.window, "box": self.box}
        numbers = {"threshold": self.threshold, "bias": self.bias, "weights": weights}
        return json.dumps({"format": FORMAT, "version": VERSION, **fields, **numbers}) + "\n"


def load_model(name: str) -> HogModel:
    """Load `hog`, `head`, or a file from `torchtrack train`."""
    path = Path(__file__).with_name("weights") / SHIPPED[name] if name in SHIPPED else Path(name)
    text = read_text(path, most=None)
    try:
        stored = json.loads(text)
        if stored["format"] != FORMAT:
            raise ValueError(f"its format is {stored['format']!r}")
        if stored["version"] != VERSION:
            raise ValueError(f"it has version {stored['version']!r}, and this torchtrack reads version {VERSION}")
        if stored["kind"] not in ("body", "head"):
            raise ValueError(f"its kind is {stored['kind']!r}, not body or head")
        rows, columns = (side // CELL - 1 for side in stored["window"])
        weights = np.array(stored["weights"], np.float32).reshape(rows, columns, FEATURES)
        left, top, right, bottom = box = tuple(map(float, stored["box"]))
        bias, threshold = float(stored["bias"]), float(stored["threshold"])
        model = HogModel(weights, bias, box, stored["kind"], threshold, stored["credit"])
        if not (np.isfinite([*box, bias, threshold, float(weights.sum())]).all() and left < right and top < bottom):
            raise ValueError("its numbers are damaged")
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a usable model from `torchtrack train`: {error}") from error
    return model
