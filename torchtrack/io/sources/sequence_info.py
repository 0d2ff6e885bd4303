"""MOTChallenge's `seqinfo.ini`."""

import configparser
from pathlib import Path
from typing import NamedTuple

from ...core import limits
from ...core.errors import InputError, first_line
from ...core.text import read_text
from ...geometry.boxes import Size


class SequenceInfo(NamedTuple):
    """What it says. Empty or None where it does not."""

    name: str
    fps: float | None
    length: int | None  # in frames
    size: Size | None
    image_folder: str
    image_suffix: str  # in lower case, with its dot


def read_sequence_info(folder: Path) -> SequenceInfo:
    """Read the one in a sequence `folder`. Keys may have any case."""
    path = folder / "seqinfo.ini"
    parser = configparser.ConfigParser(interpolation=None, strict=False, inline_comment_prefixes="#;")
    try:
        parser.read_string("\n".join(line.strip() for line in read_text(path, names_matter=False).split("\n")))
    except configparser.Error as error:
        raise InputError(f"{path} is not a valid INI file: {first_line(error)}") from error
    values = {key: value.strip("\"'") for section in parser.values() for key, value in section.items()}

    def number(key: str, most: float) -> float:
        if (text := values.get(key.lower())) is None:
            return 0
        try:
            value = float(text.replace(",", ".") if key == "frameRate" else text)
        except ValueError:
            value = 0
        if not 0 < value <= most:
            raise InputError(f"{path}: {key} must be a number above 0 and at most {most}, not {text!r}")
        return value

    height, width = (int(number(key, limits.FRAME_SIDE)) for key in ("imHeight", "imWidth"))
    suffix = values.get("imext", "").lower().lstrip("*.")
    fps, length = number("frameRate", limits.FPS) or None, int(number("seqLength", limits.FRAME_NUMBER)) or None
    size = (height, width) if height and width else None
    images = values.get("imdir", "").replace("\\", "/")
    return SequenceInfo(values.get("name", ""), fps, length, size, images, suffix and f".{suffix}")
