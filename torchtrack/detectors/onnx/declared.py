"""What an exporter has said of a network, in its metadata or in files beside it."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.runtime.onnx_session import Session
from ...core.text import read_text
from ...io.frames.preprocessing import IMAGENET_BGR, Preprocessing
from ...io.hub.folders import CONFIG, PROCESSORS, class_names, read_json

SETTING = "set detection.normalisation to raw, unit or imagenet, and detection.colour to rgb or bgr"
_MISREAD = (AttributeError, KeyError, TypeError, ValueError)


class Declared(NamedTuple):
    """Each is None if nothing was said of it."""

    names: Mapping[int, str] | Sequence[str] | None = None  # of the classes
    size: Sequence[int] | None = None  # the height and width that it was trained on, at most
    preprocess: Preprocessing | None = None
    stretches: bool | None = None  # frames are to fill its input, whatever their aspect
    model_type: str | None = None  # transformers' name for it


def declared(session: Session, named: bool) -> Declared:
    """By RF-DETR, transformers or Ultralytics. If the user has `named` the classes, their names are not read."""
    if "rfdetr_inference" in session.metadata:
        return _by_rf_detr(session)
    if {"logits", "pred_boxes"} <= set(session.outputs):
        folder = session.path.absolute().parent  # on the Hub, exports are in a folder `onnx` beside the configs
        return _by_transformers(
            folder.parent if folder.name == "onnx" and not (folder / CONFIG).exists() else folder, named
        )
    names, size = None if named else session.metadata.get("names"), session.metadata.get("imgsz")
    numbered = isinstance(names, Mapping) and all(str(number).isdecimal() for number in names)
    if not (names is None or numbered or isinstance(names, list | tuple)):
        raise InputError(f"cannot read the class names in {session.path}: {names!r:.60}; set detection.names")
    size = [size] * 2 if isinstance(size, int) else size
    return Declared(names, size if isinstance(size, list | tuple) and list(map(type, size)) == [int, int] else None)


def _by_rf_detr(session: Session) -> Declared:
    said = session.metadata["rfdetr_inference"]
    try:
        said = json.loads(said) if isinstance(said, str) else said
        names = {int(number): name for number, name in said["class_id_to_name"].items()}
        return Declared(names, preprocess=Preprocessing.published(said["means"], said["stds"]))
    except _MISREAD as error:
        raise InputError(f"cannot read RF-DETR's metadata in {session.path}: {error!r}; export it again") from error


def _by_transformers(folder: Path, named: bool) -> Declared:
    config = read_json(folder / CONFIG) if (folder / CONFIG).is_file() else {}
    said = Declared(None if named else class_names(config, folder / CONFIG), model_type=config.get("model_type"))
    if not (path := folder / PROCESSORS[0]).is_file():
        return said
    processor = read_json(path)
    try:
        mean, std = (processor["image_mean"], processor["image_std"]) if processor["do_normalize"] else (0, 1)
        unit = processor.get("rescale_factor", 1 / 255) if processor.get("do_rescale", True) else 1
        size, stretches = _size(processor)
        return said._replace(size=size, preprocess=Preprocessing.published(mean, std, unit), stretches=stretches)
    except _MISREAD as error:
        raise InputError(f"{path} is no image processor's file: {error!r}; remove it, and {SETTING}") from error


def _size(processor: dict[str, Any]) -> tuple[list[int], bool]:
    """The largest input, and whether frames are stretched to it."""
    size = processor["size"]
    size = size if isinstance(size, dict) else {"shortest_edge": size, "longest_edge": processor.get("max_size")}
    if size.get("height"):
        return [int(size["height"]), int(size["width"])], True
    height = int(size.get("max_height") or size["shortest_edge"])
    return [height, int(size.get("max_width") or size.get("longest_edge") or 2 * height)], False


def by_mmdeploy(session: Session) -> Preprocessing | None:
    """From the pipeline.json that MMDeploy writes beside a model; or RTMDet's own, if its layers are named."""
    path = session.path.with_name("pipeline.json")
    if not path.is_file():
        return IMAGENET_BGR if b"rtm_cls" in session.path.read_bytes() else None
    try:
        tasks = json.loads(read_text(path, names_matter=False))["pipeline"]["tasks"]
        steps = [step for task in tasks for step in task.get("transforms", ()) if step["type"] == "Normalize"]
        if not steps:
            return None
        mean, std = (tuple(np.array(steps[0][key], float).reshape(3).tolist()) for key in ("mean", "std"))
        return Preprocessing("rgb" if steps[0]["to_rgb"] else "bgr", "of pipeline.json", mean, std)
    except _MISREAD as error:
        raise InputError(f"{path} is not MMDeploy's pipeline file: {error!r}; remove it, and {SETTING}") from error
