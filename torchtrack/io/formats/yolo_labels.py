"""A folder of YOLO labels: a text file for each frame, with a class and then a box in shares of the frame's sides."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.text import read_text
from ...geometry.regions import are_shares
from .delimited import is_comment, lines_of
from .named_columns import Boxes

_NAME_FILES = ("classes.txt", "labels.txt", "obj.names")
_BOX, _ROTATED = 4, 8  # values
_POSES = (_BOX + 2 * 17, _BOX + 3 * 17)  # a box and COCO's keypoints, without and with their visibility


def read_yolo(folder: Path, stem: str, images: Sequence[str]) -> Boxes:
    """Read the labels of a video whose file has this `stem`, or of frames whose files have the stems `images`."""
    rows = [
        (frame, path, number, _values(line, number, path))
        for frame, path in _files(folder, stem, images)
        for number, line in lines_of(read_text(path, names_matter=False), path)
        if not is_comment(line)
    ]
    if not rows:
        return Boxes(np.zeros((0, 7)))
    counts = {len(own) - 1 for *_, own in rows}
    tracked = any(own[-1] >= 2 for *_, own in rows)
    table = [
        [frame, -1, *_box(own[1:], counts, tracked, f"{path}, line {number}")] for frame, path, number, own in rows
    ]
    labels = [str(int(own[0])) for *_, own in rows]
    names = _class_names(folder)
    return Boxes(np.array(table), None, labels, [names.get(label, "") for label in labels] if names else ())


def _files(folder: Path, stem: str, images: Sequence[str]) -> list[tuple[int, Path]]:
    """Each file with its frame's number, which counts from 1 unless there is a 0."""
    files = {path.stem: path for path in folder.glob("[!.]*.txt") if path.name not in _NAME_FILES}
    if not files:
        raise InputError(f"{folder} is a folder without YOLO labels, which are a .txt file for each frame")
    if matched := [(number, files[name]) for number, name in enumerate(images, 1) if name in files]:
        return matched
    videos = defaultdict[str, list[tuple[int, Path]]](list)
    for name, path in sorted(files.items()):
        if parts := re.fullmatch(r"(.*?)[-_. ]?([0-9]{1,15})", name):
            videos[parts[1]].append((int(parts[2]), path))
    if not videos:
        raise InputError(f"the files in {folder} are named neither for the source's images nor with a frame's number")
    if stem not in videos and len(videos) > 1:
        raise InputError(f"{folder} has labels of {', '.join(videos):.200}, and none of those is the source's name")
    return videos[stem] if stem in videos else videos.popitem()[1]


def _values(line: str, number: int, path: Path) -> list[float]:
    try:
        values = list(map(float, line.split() if " " in line.strip() or "\t" in line else line.split(",")))
        if len(values) > _BOX and values[0].is_integer() and values[0] >= 0:
            return values
    except ValueError:
        pass
    raise InputError(f"{path}, line {number}: expected YOLO's class, x, y, width and height, found {line[:80]!r}")


def _box(values: list[float], counts: set[int], tracked: bool, where: str) -> list[float]:
    """The xyxy box and the score of a box, a pose or an outline. `counts` are the lengths of all the folder's rows.

    Ultralytics adds the score if it is asked to, and then an identity if it has `tracked`. That is not used.
    """
    length = next((own for own in (_BOX, *_POSES) if counts <= {own, own + 1, own + 2}), None)
    if tracked and len(values) > (length or 0) and values[-1] >= 1 and values[-1].is_integer():
        values = values[:-1]
    if length:
        centre, size = np.array(values[:2]), np.array(values[2:_BOX])
        box = np.concatenate([centre - size / 2, centre + size / 2])
    elif len(values) >= 6 and (len(counts) > 1 or min(counts) <= _ROTATED + 2):
        length = len(values) // 2 * 2
        outline = np.reshape(values[:length], (-1, 2))
        box = np.concatenate([outline.min(0), outline.max(0)])
    else:
        raise InputError(f"{where}: {len(values)} values after the class are no YOLO box, outline or COCO pose")
    if not are_shares(box, overhang=1):
        raise InputError(f"{where}: YOLO labels are shares of the frame, from 0 to 1, and these are not")
    return [*box, values[length] if len(values) > length else 1.0]


def _class_names(folder: Path) -> dict[str, str]:
    """By number, from a list in the folder or beside it."""
    for path in (home / name for home in (folder, folder.absolute().parent) for name in _NAME_FILES):
        if path.is_file():
            return {str(n): line.strip() for n, (_, line) in enumerate(lines_of(read_text(path, False), path))}
    return {}
