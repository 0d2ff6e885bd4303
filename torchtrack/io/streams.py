"""One connection to a live source: a stream, a webcam, or a file that stands in for one."""

import contextlib
import math
import sys
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.limits import check_frame
from .decoded import Pictures
from .pictures import ArrayPicture, Frame
from .source import DEFAULT_FPS, Source

STALL = 5.0  # seconds of silence that count as a lost connection
JUMP = 2.0  # a longer step between a stream's timestamps is not believed
_UNDECODABLE = 30.0  # seconds of packets without a frame that count as one; key frames can be far apart
_SEGMENTED = {"hls", "dash"}
_UNTIMED = {"mpjpeg", "mjpeg", "jpeg_pipe", "h264", "hevc"}  # FFmpeg makes up their timestamps

Stamped = Generator[Frame, None, None]


@dataclass(frozen=True)
class Connection:
    """An open live source."""

    frames: Stamped  # each with the source's own timestamp, or NaN
    fps: float
    finite: bool = False  # a recording, which has an end and cannot be rejoined where it was cut
    pace: float = 0.0  # if frames come ahead of their time: the longest pause between them to observe


def play(source: Source) -> Connection:
    """A file as a live source, at its own speed."""

    def frames() -> Stamped:
        with contextlib.closing(source):
            yield from source.frames()

    return Connection(frames(), source.fps, finite=True, pace=math.inf)


def open_stream(url: str, fps: float | None, gpu: int | None, pictures: Pictures) -> Connection:
    """Connect to a URL. `fps` overrides its rate, and `gpu` is the number of one to decode on."""
    from .video import deinterlaced, frame_rate, open_video

    container, stream = open_video(url, gpu, timeout=STALL, options={"rtsp_transport": "tcp", "analyzeduration": "1M"})
    rate = fps or frame_rate(container, stream) or DEFAULT_FPS
    finite = bool(container.duration)
    ahead = finite or container.format.name in _SEGMENTED
    timed = not fps and container.format.name not in _UNTIMED

    def frames() -> Stamped:
        with container:
            for count, frame in enumerate(deinterlaced(_decode(container, stream))):
                check_frame(frame.height, frame.width)
                stamp = frame.time if timed else count / rate if ahead else None
                yield Frame(count, math.nan if stamp is None else stamp, pictures(frame))

    return Connection(frames(), rate, finite, JUMP * ahead)


def _decode(container: Any, stream: Any) -> Iterator[Any]:
    """Step over packets that do not decode: those that were damaged, or came before the first key frame."""
    import av

    decoded = time.monotonic()
    for packet in container.demux(stream):
        with contextlib.suppress(av.InvalidDataError):
            for frame in stream.decode(packet):
                yield frame
                decoded = time.monotonic()
        if time.monotonic() - decoded > _UNDECODABLE:
            raise InputError("its video does not decode")


def open_webcam(spec: object, fps: float | None) -> Connection:
    """Open a webcam through OpenCV. `fps` overrides the rate that it reports."""
    import cv2

    number = int(str(spec).removeprefix("/dev/video"))
    if sys.platform == "linux" and not Path(f"/dev/video{number}").exists():
        raise InputError("there is no such webcam")
    capture = cv2.VideoCapture(number)

    def frames() -> Stamped:
        try:
            while (image := capture.read()[1]) is not None:
                yield Frame(0, math.nan, ArrayPicture(image))
            raise InputError("the webcam gives no frames")
        finally:
            capture.release()

    return Connection(frames(), fps or max(capture.get(cv2.CAP_PROP_FPS), 0) or DEFAULT_FPS)
