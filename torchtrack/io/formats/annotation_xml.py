"""Boxes from XML: PETS CVML, CAVIAR and CVAT. Rows are frame, identity, xyxy box and score."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy import ndarray as Array

from ...core.errors import InputError
from ...geometry.boxes import HEADS_PER_BODY


def read_cvml(root: Element, path: Path, heads: bool) -> Array:
    """PETS CVML, and CAVIAR, which adds heads and groups to it."""
    frames = list(root.iter("frame"))
    rows = []
    if not frames:
        raise InputError(f"{path} has no <frame> elements; expected PETS CVML, CAVIAR or CVAT XML")
    for frame in frames:
        for person in frame.iterfind("objectlist/object"):
            if (box := person.find("body/head" if heads else "box")) is None:
                if heads:
                    continue
                raise InputError(f"{path}, frame {frame.get('number')}: an object has no <box>")
            try:
                x, y = float(box.attrib["xc"]), float(box.attrib["yc"])
                if heads:  # CAVIAR's `size` is a radius, often rounded down to nothing
                    body = person.find("box")
                    least = 1.0 if body is None else float(body.attrib["h"]) / HEADS_PER_BODY
                    w = h = max(2 * float(box.attrib["size"]), least)
                else:
                    w, h = float(box.attrib["w"]), float(box.attrib["h"])
                number = float(frame.attrib["number"])
                score = float(person.get("confidence", 1))
                rows.append([number, float(person.get("id", -1)), x - w / 2, y - h / 2, x + w / 2, y + h / 2, score])
            except (KeyError, ValueError) as error:
                raise InputError(f"{path}, frame {frame.get('number')}: a missing or bad attribute: {error}") from error
    return np.array(rows).reshape(-1, 7)


def read_cvat(root: Element, path: Path) -> tuple[Array, list[str]]:
    """CVAT's format for video, or for images, whose boxes have no identity. Returns each row's label too."""
    rows, labels = [], []
    for parent in (*root.iterfind("track"), *root.iterfind("image")):
        for box in parent.iterfind("box"):
            if box.get("outside", "0") != "0":
                continue
            try:
                owner = parent.attrib["id"]  # a track's identity, or an image's number
                place = [box.attrib["frame"], owner] if parent.tag == "track" else [owner, "-1"]
                edges = [box.attrib[edge] for edge in ("xtl", "ytl", "xbr", "ybr")]
                rows.append([*map(float, place + edges), 1])
                labels.append(box.get("label") or parent.attrib["label"])
            except (KeyError, ValueError) as error:
                raise InputError(
                    f"{path}, {parent.tag} {parent.get('id')}: a missing or bad attribute: {error}"
                ) from error
    return np.array(rows).reshape(-1, 7), labels
