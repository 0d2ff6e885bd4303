"""Labelled images to train a detector on: crops in two folders, or boxes on a source's frames."""

import zipfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ...core.errors import InputError
from ...geometry.boxes import scale_between
from ...io.formats.annotations import read_annotations
from ...io.frames.pictures import as_picture
from ...io.sources.images import decode_image, is_image
from ...io.sources.open_source import open_path

_POSITIVE, _NEGATIVE = {"person", "pos", "positive", "head"}, {"background", "neg", "negative"}
_MOST_FRAMES = 300
# Where the object lies in a crop laid out as INRIA's are, as shares of its width and height.
CROP_BOXES = {"body": (14 / 64, 16 / 128, 50 / 64, 112 / 128), "head": (25.35 / 64, 16.6 / 128, 38.65 / 64, 31.4 / 128)}


class Example(NamedTuple):
    """One labelled image."""

    image: Array  # (3, H, W) uint8 RGB
    boxes: Array  # (N, 4): every object in it
    usable: Array  # (N,): a clear example, and not just a place to take no negatives from
    rough: bool = False  # its one box is only where the object usually is, as a head is in a crop of a person


def from_crops(path: Path, kind: str, box: tuple[float, ...] | None) -> list[Example]:
    """A folder or zip with `person/` and `background/`. `box` is the object in each crop, in pixels."""
    try:
        if path.is_dir():
            images = sorted(file for file in path.rglob("*") if is_image(file.name))
            files = [(file.relative_to(path).as_posix(), file.read_bytes()) for file in images]
        else:
            with zipfile.ZipFile(path) as archive:
                files = [(name, archive.read(name)) for name in sorted(archive.namelist()) if is_image(name)]
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as a folder or zip of crops ({error}); a video needs --boxes") from error
    examples = []
    for name, data in sorted(files):
        folders = {part.lower() for part in PurePosixPath(name).parts[:-1]}
        if not folders & (_POSITIVE | _NEGATIVE):
            continue
        if (image := decode_image(data, name)) is None:
            raise InputError(f"cannot decode {name} in {path}")
        picture = as_picture(image)
        boxes = np.array([box or np.multiply(CROP_BOXES[kind], picture.size[::-1] * 2)], float)
        boxes = boxes[:0] if folders & _NEGATIVE else boxes
        image = np.asarray(picture.rgb(picture.size))
        examples.append(Example(image, boxes, np.ones(len(boxes), bool), kind == "head" and not box))
    if len({len(example.boxes) for example in examples}) < 2:
        raise InputError(f"{path} must hold images in both person/ and background/")
    return examples


def from_boxes(source: Path, labels: Path, kind: str) -> list[Example]:
    """Up to 300 evenly spread frames of a video or image folder, with everyone in them labelled."""
    examples = []
    opened = open_path(source, 25.0)
    try:
        table = read_annotations(labels, kind == "head", opened.stem, opened.names)
        labelled = np.unique(table.frames)
        wanted = set(labelled[:: len(labelled) // _MOST_FRAMES + 1].tolist())
        for frame in opened.frames():
            if frame.index in wanted and frame.picture:
                rows = table.rows_of(frame.index)
                height, width = size = frame.picture.display_size
                boxes = table.boxes[rows] * scale_between((1, 1) if table.shares else frame.picture.size, size)
                sound = np.isfinite(boxes).all(1) & (boxes[:, 2:] > boxes[:, :2] + 4).all(1)
                inside = (boxes[:, :2] >= 0).all(1) & (boxes[:, 2:] <= (width, height)).all(1)
                whole = inside & (table.scores[rows] != 0)
                examples.append(Example(np.array(frame.picture.rgb(size)), boxes[sound], whole[sound]))
    finally:
        opened.close()
    if not any(example.usable.any() for example in examples):
        raise InputError(f"{labels} has no box that lies within a frame of {source}")
    return examples
