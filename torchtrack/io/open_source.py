"""Opens whatever is on disk: a video, a folder of images, or a MOTChallenge sequence."""

import configparser
import contextlib
import logging
from pathlib import Path

from ..core import limits
from ..core.errors import InputError
from ..core.text import read_text
from .images import ImageFolder
from .source import DEFAULT_FPS, Blank, Source

log = logging.getLogger("torchtrack")
_VIDEOS = {".mp4", ".mkv", ".avi", ".mov", ".webm", ".m4v", ".mpg", ".mpeg", ".ts", ".h264"}


def open_path(path: Path, fps: float | None, gpu: int | None = None) -> Source:
    """Open a video or folder. `fps` overrides its own rate, and `gpu` is the number of one to decode on."""
    try:
        if not path.is_dir():
            return _video(path, fps, gpu)
        if (path / "seqinfo.ini").exists():
            return _sequence(path, fps, gpu)
        source = ImageFolder(path / "img1" if (path / "img1").is_dir() else path, fps or DEFAULT_FPS)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None  # it may be a mistyped URL
    if fps is None:
        log.warning("%s has no frame rate; assuming %g fps (set fps to override)", path, DEFAULT_FPS)
    return source


def _video(path: Path, fps: float | None, gpu: int | None) -> Source:
    from .video import VideoFile

    if gpu is not None:
        with contextlib.suppress(InputError):  # NVDEC may be out of sessions or memory
            return VideoFile(path, fps, gpu)
    return VideoFile(path, fps)


def sequence_info(folder: Path) -> dict[str, float]:
    """The numbers in `seqinfo.ini`, under their lower-cased names."""
    path, parser = (
        folder / "seqinfo.ini",
        configparser.ConfigParser(interpolation=None, strict=False, inline_comment_prefixes="#;"),
    )
    try:
        parser.read_string("\n".join(line.strip() for line in read_text(path, names_matter=False).split("\n")))
    except configparser.Error as error:
        raise InputError(f"{path} is not a valid INI file: {str(error).splitlines()[0]}") from error
    values = {key: value for section in parser.values() for key, value in section.items()}
    info = {}
    sides = limits.FRAME_SIDE
    for key, most in (
        ("frameRate", limits.FPS),
        ("seqLength", limits.FRAME_NUMBER),
        ("imWidth", sides),
        ("imHeight", sides),
    ):
        if (text := values.get(key.lower())) is not None:
            try:
                number = float(text.strip("\"'").replace(",", "." if key == "frameRate" else ","))
            except ValueError:
                number = 0
            if not 0 < number <= most:
                raise InputError(f"{path}: {key} must be a number above 0 and at most {most}, not {text!r}")
            info[key.lower()] = number
    return info


def _sequence(folder: Path, fps: float | None, gpu: int | None) -> Source:
    info = sequence_info(folder)
    if (fps := fps or info.get("framerate")) is None:
        raise InputError(f"{folder / 'seqinfo.ini'} has no frameRate; add it or set fps")
    videos = sorted(p for p in folder.iterdir() if p.suffix.lower() in _VIDEOS and not p.name.startswith("."))
    videos = [path for path in videos if path.stem == "video"] or videos
    source: Source
    if (folder / "img1").is_dir():
        source = ImageFolder(folder / "img1", fps)
    elif len(videos) > 1:
        raise InputError(f"{folder} has several videos; name the one to track video{videos[0].suffix}")
    elif videos:
        source = _video(videos[0], fps, gpu)
    else:
        size = (int(info["imheight"]), int(info["imwidth"])) if {"imheight", "imwidth"} <= info.keys() else None
        source = Blank(fps, int(info.get("seqlength", 0)) or None, size)
    source.folder = folder
    return source
