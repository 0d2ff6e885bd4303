"""Reads a calibration in any of its formats, told apart by content."""

import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy import ndarray as Array

from ...config import read_toml
from ...core.errors import InputError
from ...core.text import parse_xml, read_text
from ...geometry.boxes import Size
from ...geometry.calibration import Calibration, CalibrationError, Homography, Pinhole, Tsai
from . import opencv_calibration
from .delimited import read_numbers

log = logging.getLogger("torchtrack")
_HIGHEST = 150.0  # metres; a camera above this is more likely calibrated in other units
_COARSEST = 0.3  # metres to a pixel, at the bottom of the frame


def calibration_files(source: Any) -> list[Path]:
    """The files that a `calibration` setting names: one, a list, or several joined by `+`."""
    if isinstance(source, list | tuple):
        return [path for part in source for path in calibration_files(part)]
    if not isinstance(source, str | os.PathLike):
        return []
    parts = [Path(part) for part in os.fspath(source).split("+")]
    return parts if not os.path.exists(source) and any(part.is_file() for part in parts) else [Path(source)]


def read_calibration(source: Any) -> Calibration:
    """`source` names files, as for `calibration_files`, or is a mapping with the keys that a file would have."""
    paths = calibration_files(source)
    if not paths and not isinstance(source, Mapping):
        raise InputError(f"a calibration is a file, a list of files or a table, not {source!r:.60}")
    where = " and ".join(map(str, paths)) or "the calibration"
    try:
        calibration = _read(paths, where) if paths else _from_table(source, where)
    except (InputError, CalibrationError) as error:
        names_a_file = any(str(path) in str(error) for path in paths)
        raise InputError(str(error) if names_a_file else f"{where}: {error}") from error
    if isinstance(calibration, Pinhole) and calibration.elevation > _HIGHEST:
        message = "%s puts the camera %.0f m above the ground; if its lengths are not metres, add units: cm or mm to it"
        log.warning(message, where, calibration.elevation)
    return calibration


def fit_to_frame(calibration: Calibration, size: Size) -> None:
    """Scale a calibration to frames of `size`, and warn of what looks wrong for them."""
    frame = np.array(size[::-1], float)
    made_for = frame if calibration.size is None else np.array(calibration.size[::-1], float)
    if calibration.size is None and isinstance(calibration, Pinhole):
        guess = 2 * calibration.principal_point
        if (guess > 0).all() and abs(np.log(frame / guess)).min() > 0.2 and np.ptp(np.log(frame / guess)) < 0.2:
            made_for = frame * (guess / frame).mean()
            message = "the calibration has no image_width and image_height, and seems to be for about %.0fx%.0f"
            log.warning(message, *made_for)
    calibration.zoom = frame / made_for
    if np.ptp(np.log(calibration.zoom)) > 0.02:
        message = (
            "the calibration is for %.0fx%.0f and is stretched to %.0fx%.0f; that is wrong if the frames were cropped"
        )
        log.warning(message, *made_for, *frame)
    step = np.linalg.norm(np.diff(calibration.to_ground(frame * (0.5, 1) + [[0, 0], [1, 0]]), axis=0))
    if isinstance(calibration, Homography) and step > _COARSEST:
        log.warning("by the calibration a near pixel is %.1f m wide; it must map pixels to metres", step)


def _read(paths: Sequence[Path], where: str) -> Calibration:
    texts = [read_text(path, names_matter=False).strip() for path in paths]
    if all(opencv_calibration.recognises(text) for text in texts):
        tables = [opencv_calibration.parse(text, path) for text, path in zip(texts, paths, strict=True)]
        return _from_table({key: value for table in tables for key, value in table.items()}, where)
    if len(paths) > 1:
        raise InputError("only OpenCV's YAML, XML and JSON can be in several files")
    [text], [path] = texts, paths
    if text.startswith("<"):
        return _tsai(parse_xml(text, path), where)
    if "FocalLength" in text:
        return _town_centre(text, where)
    if re.search(r"^\s*(image|ground|homography|camera_matrix)\s*=", text, re.MULTILINE):
        return _from_table(read_toml(path), where)
    rows, header, *_ = read_numbers(text, path)
    if rows.shape == (3, 3):
        return Homography(rows)
    if set("uvxy") <= set(header[: rows.shape[1]]):
        rows = rows[:, [header.index(name) for name in "uvxy"]]
    if rows.shape[1] != 4:
        raise InputError(
            "expected Tsai XML, a Town Centre .ci, OpenCV's formats, a 3x3 homography or rows of u, v, x, y"
        )
    return _ground_points(dict(zip(("image", "ground"), np.hsplit(rows, 2), strict=True)))


def _from_table(values: Mapping[str, Any], where: str) -> Calibration:
    entries = opencv_calibration.Entries(values)
    if "image" in values or "ground" in values:
        calibration = _ground_points(values)
    else:
        calibration = opencv_calibration.camera(entries)
    calibration.size = opencv_calibration.image_size(entries)
    _name_unused(entries.unused(), where)
    return calibration


def _name_unused(keys: Iterable[str], where: str) -> None:
    if keys := sorted(keys):
        log.warning("%s: not using %s, which may be part of the calibration", where, ", ".join(keys))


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


def _tsai(root: Element, where: str) -> Calibration:
    from scipy.spatial.transform import Rotation

    values = {name: value for element in root.iter() for name, value in element.attrib.items()}
    focal, kappa, sx, dpx, dpy = _numbers(values, "focal kappa1 sx dpx dpy")
    if min(sx, dpx, dpy) <= 0:
        raise InputError("sx, dpx and dpy must be positive")
    rotation = Rotation.from_euler("xyz", _numbers(values, "rx ry rz")).as_matrix()
    millimetres = _numbers(values, "tx ty tz")
    camera = Tsai(focal, kappa, _numbers(values, "cx cy"), np.array([dpx / sx, dpy]), rotation, millimetres / 1000)
    if {"width", "height"} <= values.keys():
        camera.size = opencv_calibration.checked_size(_numbers(values, "width height"))
    _name_unused((name for name in values if re.fullmatch(r"kappa[2-9]|[kp]\d|skew", name)), where)
    return camera


def _town_centre(text: str, where: str) -> Calibration:
    from scipy.spatial.transform import Rotation

    values = dict(re.findall(r"^\s*(\w+)\s*=[ \t]*(\S*)", text, re.MULTILINE))
    fx, fy, cx, cy, skew = _numbers(values, "FocalLengthX FocalLengthY PrincipalPointX PrincipalPointY Skew")
    if not (quaternion := _numbers(values, "RotationX RotationY RotationZ RotationW")).any():
        raise InputError("the rotation is all zeros")
    lens = "DistortionK1 DistortionK2 DistortionP1 DistortionP2" + " DistortionK3" * ("DistortionK3" in values)
    _name_unused((name for name in values if name.startswith("Distortion") and name not in lens.split()), where)
    matrix = np.array([[fx, skew, cx], [0, fy, cy], [0, 0, 1]])
    translation = _numbers(values, "TranslationX TranslationY TranslationZ")
    return Pinhole(matrix, _numbers(values, lens), Rotation.from_quat(quaternion).as_matrix(), translation)


def _ground_points(values: Mapping[str, Any]) -> Calibration:
    try:
        points = np.array([values["image"], values["ground"]], float)
    except (KeyError, TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 3 or points.shape[2] != 2 or not np.isfinite(points).all():
        raise InputError("ground points need `image` and `ground`: two equally long lists of [x, y]")
    return Homography.through(*points)
