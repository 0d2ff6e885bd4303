"""Reads a calibration in any of its formats, told apart by content."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy import ndarray as Array

from ..config import read_toml
from ..core.errors import InputError
from ..core.text import parse_xml, read_text
from ..geometry.calibration import Calibration, CalibrationError, GroundPoints, Pinhole, Tsai
from .delimited import read_numbers

# The names under which OpenCV's samples and common data sets store each part.
_OPENCV = {
    "camera_matrix": ("camera_matrix", "cameraMatrix", "K", "intrinsic", "mtx"),
    "distortion_coefficients": ("distortion_coefficients", "dist_coeffs", "distCoeffs", "D", "dist"),
    "rvec": ("rvec", "R", "rotation", "rotation_vector", "rotation_matrix"),
    "tvec": ("tvec", "T", "t", "translation", "translation_vector"),
}


def read_calibration(source: str | os.PathLike[str] | Mapping[str, Any]) -> Calibration:
    """`source` is a file, or a mapping of `image` pixels and `ground` metres."""
    if isinstance(source, Mapping):
        return _ground_points(source)
    path = Path(source)
    text = read_text(path, names_matter=False).strip()
    try:
        if "<opencv_storage" in text or text.startswith("%YAML") or "opencv-matrix" in text:
            return _opencv(text, path)
        if text.startswith("<"):
            return _tsai(parse_xml(text, path))
        if "FocalLength" in text:
            return _town_centre(text)
        if re.search(r"^\s*(image|ground)\s*=", text, re.MULTILINE):
            return _ground_points(read_toml(path))
        rows, header, _ = read_numbers(text, path)
        if set("uvxy") <= set(header[: rows.shape[1]]):
            rows = rows[:, [header.index(name) for name in "uvxy"]]
        if rows.shape[1] != 4:
            raise InputError("expected Tsai XML, a Town Centre .ci, OpenCV YAML or XML, or rows of u, v, x, y")
        return _ground_points({"image": rows[:, :2], "ground": rows[:, 2:]})
    except (InputError, CalibrationError) as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


def _numbers(values: Mapping[str, str], names: str) -> Array:
    found = []
    for name in names.split():
        try:
            found.append(float(values[name]))
        except KeyError:
            raise InputError(f"the calibration has no {name}") from None
        except ValueError:
            found.append(np.nan)
        if not np.isfinite(found[-1]):
            raise InputError(f"{name} is not a number: {values[name]!r}")
    return np.array(found)


def _tsai(root: Element) -> Calibration:
    from scipy.spatial.transform import Rotation

    values = {name: value for element in root.iter() for name, value in element.attrib.items()}
    focal, kappa, sx, dpx, dpy = _numbers(values, "focal kappa1 sx dpx dpy")
    if min(sx, dpx, dpy) <= 0:
        raise InputError("sx, dpx and dpy must be positive")
    rotation = Rotation.from_euler("xyz", _numbers(values, "rx ry rz")).as_matrix()
    millimetres = _numbers(values, "tx ty tz")
    return Tsai(focal, kappa, _numbers(values, "cx cy"), np.array([dpx / sx, dpy]), rotation, millimetres / 1000)


def _town_centre(text: str) -> Calibration:
    from scipy.spatial.transform import Rotation

    values = dict(re.findall(r"^\s*(\w+)\s*=[ \t]*(\S*)", text, re.MULTILINE))
    fx, fy, cx, cy, skew = _numbers(values, "FocalLengthX FocalLengthY PrincipalPointX PrincipalPointY Skew")
    if not (quaternion := _numbers(values, "RotationX RotationY RotationZ RotationW")).any():
        raise InputError("the rotation is all zeros")
    return Pinhole(
        np.array([[fx, skew, cx], [0, fy, cy], [0, 0, 1]]),
        _numbers(values, "DistortionK1 DistortionK2 DistortionP1 DistortionP2"),
        Rotation.from_quat(quaternion).as_matrix(),
        _numbers(values, "TranslationX TranslationY TranslationZ"),
    )


def _opencv(text: str, path: Path) -> Calibration:
    import cv2

    if text.startswith("<"):
        parse_xml(text, path)  # for its limits and its messages
        text = '<?xml version="1.0"?>\n' + text[text.index("<opencv_storage") :]
    elif not text.startswith("%YAML"):
        text = "%YAML:1.0\n" + text
    parts = {}
    try:
        storage = cv2.FileStorage(text + "\n", cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        for part, names in _OPENCV.items():
            if (node := next((n for n in map(storage.getNode, names) if not n.empty()), None)) is not None:
                values = [node.at(i).real() for i in range(node.size())] if node.isSeq() else node.mat()
                parts[part] = np.array(values, float).ravel()
    except (cv2.error, SystemError) as error:
        raise InputError("OpenCV cannot parse this calibration") from error
    parts.setdefault("distortion_coefficients", np.zeros(4))
    for part, sizes in zip(_OPENCV, [(9,), (4, 5, 8, 12, 14), (3, 9), (3,)], strict=True):
        if part not in parts or len(parts[part]) not in sizes:
            raise InputError(f"the calibration needs {part} with {' or '.join(map(str, sizes))} values")
    matrix, distortion, rotation, translation = (parts[part] for part in _OPENCV)
    turned = cv2.Rodrigues(rotation)[0] if len(rotation) == 3 else rotation.reshape(3, 3)
    return Pinhole(matrix.reshape(3, 3), distortion, turned, translation)


def _ground_points(values: Mapping[str, Any]) -> Calibration:
    try:
        points = np.array([values["image"], values["ground"]], float)
    except (KeyError, TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 3 or points.shape[2] != 2 or not np.isfinite(points).all():
        raise InputError("ground points need `image` and `ground`: two equally long lists of [x, y]")
    try:
        return GroundPoints(*points)
    except CalibrationError as error:
        raise InputError(str(error)) from error
