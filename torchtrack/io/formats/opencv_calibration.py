"""Calibrations as OpenCV's samples and tutorials, ROS and common data sets store them: YAML, XML or JSON."""

import contextlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy import ndarray as Array

from ...core.errors import InputError, unknown
from ...core.text import parse_xml
from ...geometry.boxes import Size
from ...geometry.calibration import Calibration, Fisheye, Homography, Pinhole

# The names of each part, without case or underscores.
_MATRIX = "cameramatrix k mtx intrinsic intrinsics intrinsicmatrix intrinsicsmatrix cameramat m"
_DISTORTION = (
    "distortioncoefficients distcoeffs d dist distortion distcoeff distcoefs distortioncoeffs distcoefficients"
)
_ROTATION = "rvec r rvecs rotation rotationvector rotationmatrix rotationvectors rmat"
_TRANSLATION = "tvec t tvecs translation translationvector translationvectors"
_POSE = "extrinsicparameters extrinsics extrinsic extrinsicmatrix"
_HOMOGRAPHY = "homography h homographymatrix"
_FISHEYES = ("fisheye", "equidistant", "kannalabrandt")
_LENSES = (*_FISHEYES, "plumbbob", "rationalpolynomial", "pinhole", "radtan")
_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_RELEVANT = re.compile(
    r"dist|rot|trans|intrin|extrin|focal|lens|fisheye|homog|matrix|vec|coef|pose|unit|^([kpdmrt]\d?|[fc][xy]|xi|skew|alpha)$"
)
_IRRELEVANT = re.compile(r"error|std|fix|assume|projectionmatrix|rectif|point")  # by-products, and options of the fit
_LONGEST = 5_000  # entries of a table or list. OpenCV searches for each, and no part of a calibration has so many


def recognises(text: str) -> bool:
    """Whether a file's text is of this family."""
    if text.startswith("<"):
        return "<opencv_storage" in text
    has_entries = re.search(r"^\w+ *:( +[\[!\d]|$)", text, re.MULTILINE) and "=" not in text
    return text.startswith(("%YAML", "{")) or bool(has_entries)


def parse(text: str, path: Path) -> dict[str, Any]:
    """A file's entries, as numbers, text, lists and tables."""
    if text.startswith("<"):
        return dict(_from_xml(parse_xml(text, path)) or {})
    if text.startswith("{"):
        with contextlib.suppress(ValueError, RecursionError):  # OpenCV's own may have comments
            return json.loads(text)
    import cv2

    if not text.startswith(("%YAML", "{")):
        text = "%YAML:1.0\n" + text
    try:
        storage = cv2.FileStorage(text + "\n", cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        return dict(_from_node(storage.root()))
    except (cv2.error, SystemError, TypeError, ValueError) as error:
        raise InputError(f"OpenCV cannot parse {path}") from error


def _from_xml(element: Element) -> Any:
    if len(element) and element[0].tag == "_":
        return list(map(_from_xml, element))
    if len(element):
        return {item.tag: _from_xml(item) for item in element}
    words = (element.text or "").replace('"', "").split()
    return words[0] if len(words) == 1 else words


def _from_node(node: Any) -> Any:
    if node.size() > _LONGEST:
        return None
    if node.isMap():
        return {key: _from_node(node.getNode(key)) for key in node.keys()}  # noqa: SIM118
    if node.isSeq():
        return [_from_node(node.at(place)) for place in range(node.size())]
    return node.string() if node.isString() else None if node.isNone() else node.real()


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


class Entries:
    """A calibration's entries by plain name, noting which have been used. Tables within it are opened up."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._left: dict[str, tuple[str, Any]] = {}
        self._add(values)

    def _add(self, values: Mapping[str, Any]) -> None:
        for key, value in values.items():
            if isinstance(value, Mapping) and "data" not in value:
                self._add(value)
            elif _plain(key) in self._left and _RELEVANT.search(_plain(key)):
                raise InputError(f"there is more than one {key}; give one camera's calibration")
            else:
                self._left[_plain(key)] = key, value

    def take(self, names: str) -> Any:
        """The value of the first of `names` that there is, or None."""
        return next((self._left.pop(name)[1] for name in names.split() if name in self._left), None)

    def numbers(self, names: str) -> Array | None:
        """The same, as a flat array."""
        key = next((self._left[name][0] for name in names.split() if name in self._left), None)
        if key is None:
            return None
        try:
            values = np.array(_data(self.take(names)), float).ravel()
        except (KeyError, TypeError, ValueError):
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            raise InputError(f"{key} is not all numbers")
        return values

    def unused(self) -> list[str]:
        """The keys that are left and look like part of a calibration."""
        return [key for name, (key, _) in self._left.items() if _RELEVANT.search(name) and not _IRRELEVANT.search(name)]


def _data(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value["data"]
    return list(map(_data, value)) if isinstance(value, list) else value


def camera(entries: Entries) -> Calibration:
    """The camera, or the homography, that they describe."""
    units = str(entries.take("units unit") or "m").lower()
    if units not in _UNITS:
        raise unknown("units", units, _UNITS)
    matrix = entries.numbers(_MATRIX)
    if matrix is None and (homography := entries.numbers(_HOMOGRAPHY)) is not None:
        return Homography(_sized(homography, "homography", 9).reshape(3, 3) * [[_UNITS[units]], [_UNITS[units]], [1]])
    if matrix is None and entries.take("m1 k1 cameramatrix1") is not None:
        raise InputError("this is a stereo calibration, whose R and T lead to the other camera and not to the ground")
    matrix = _sized(matrix, "camera_matrix", 9).reshape(3, 3)
    if matrix[2].tolist() != [0, 0, 1]:
        raise InputError("the last row of camera_matrix must be 0, 0, 1; is it transposed?")
    fisheye = _is_fisheye(entries)
    lens = entries.numbers(_DISTORTION)
    lens = np.zeros(4) if lens is None or not len(lens) else lens
    lens = _sized(lens, "distortion_coefficients", *((4,) if fisheye else (4, 5, 8, 12, 14)))
    rotation, translation = _pose(entries)
    return (Fisheye if fisheye else Pinhole)(matrix, lens, rotation, translation * _UNITS[units])


def _is_fisheye(entries: Entries) -> bool:
    flag = entries.take("fisheyemodel fisheye usefisheye isfisheye")
    models = map(entries.take, ("distortionmodel", "cameramodel", "lensmodel", "model"))
    names = [_plain(name) for name in models if isinstance(name, str)]
    for name in names:
        if name not in _LENSES:
            raise unknown("lens model", name, _LENSES)
    return str(flag).lower() not in ("none", "0", "0.0", "false") or any(name in _FISHEYES for name in names)


def _pose(entries: Entries) -> tuple[Array, Array]:
    """The 3x3 rotation and the translation from the ground to the camera."""
    import cv2

    rotation, translation = entries.numbers(_ROTATION), entries.numbers(_TRANSLATION)
    if rotation is None and translation is None and (pose := entries.numbers(_POSE)) is not None:
        if len(pose) in (12, 16) and _is_rotation(pose.reshape(-1, 4)[:3, :3]):
            return pose.reshape(-1, 4)[:3, :3], pose.reshape(-1, 4)[:3, 3]
        views = _sized(pose, "extrinsic_parameters", 6 * max(len(pose) // 6, 1)).reshape(-1, 6)
        rotation, translation = views[:, :3].ravel(), views[:, 3:].ravel()
    if translation is not None and len(translation) > 3 and len(translation) % 3 == 0:
        raise InputError(
            f"there are {len(translation) // 3} views' extrinsics; keep only the one of a board that lay on the ground"
        )
    if rotation is None and translation is None:
        raise InputError(
            "the calibration needs rvec and tvec, the ground's pose; join a second file that has them with +"
        )
    rotation = _sized(rotation, "rvec", 3, 9)
    matrix = cv2.Rodrigues(rotation)[0] if len(rotation) == 3 else rotation.reshape(3, 3)
    if not _is_rotation(matrix):
        raise InputError("the rotation matrix is not a rotation")
    return matrix, _sized(translation, "tvec", 3)


def _is_rotation(matrix: Array) -> bool:
    return bool(np.allclose(matrix @ matrix.T, np.eye(3), atol=0.02))


def _sized(values: Array | None, part: str, *sizes: int) -> Array:
    if values is None or len(values) not in sizes:
        raise InputError(f"the calibration needs {part} with {' or '.join(map(str, sizes))} values")
    return values


def image_size(entries: Entries) -> Size | None:
    """The size of the frames that they were made for, if they say."""
    width, height = entries.numbers("imagewidth width"), entries.numbers("imageheight height")
    if width is not None and height is not None:
        return checked_size(np.r_[width, height])
    both = entries.numbers("imagesize cameraresolution resolution dim")
    return None if both is None else checked_size(both)


def checked_size(sides: Array) -> Size:
    """Height and width, from width and height."""
    if len(sides) != 2 or sides.min() < 1:
        raise InputError(f"the image size must be a width and a height, not {sides.tolist()}")
    return round(sides[1]), round(sides[0])
