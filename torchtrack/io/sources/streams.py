"""One connection to a live source: a stream, a webcam, or a file that stands in for one."""

import contextlib
import errno
import itertools
import math
import os
import re
import statistics
import sys
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.limits import check_frame
from ..frames import nvdec
from ..frames.decoded import Pictures, pixel_aspect
from ..frames.pictures import ArrayPicture, Frame
from .source import DEFAULT_FPS, Source

STALL = 5.0  # seconds of silence that count as a lost connection
JUMP = 2.0  # a longer step between a stream's timestamps is not believed
_UNDECODABLE = 30.0  # seconds of packets without a frame that count as one; key frames can be far apart
_THREADS_DELAY = 0.2  # seconds that decoding in parallel may add; each further thread holds a frame back
_RATES = (1.0, 240.0)  # frames per second, of a webcam
_TIMED = 8  # frames that give the rate of one that reports none
_V4L = Path("/sys/class/video4linux")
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


def open_stream(url: str, fps: float | None, gpu: int | None, pictures: Pictures, software: bool = False) -> Connection:
    """Connect to a URL. `fps` overrides its rate, and `gpu` is the number of one to decode on.

    Its frames raise `nvdec.Declined` in place of the first, if that GPU does not decode them. Ask for `software` then.
    """
    from .video import deinterlaced, frame_rate, use_threads

    container, stream = _connect(url, None if software else gpu)
    rate = fps or frame_rate(container, stream) or DEFAULT_FPS
    if gpu is not None:  # without one, the kernels need the other cores
        use_threads(stream, 1 + int(_THREADS_DELAY * rate))
    finite = bool(container.duration)
    ahead = finite or container.format.name in _SEGMENTED
    timed = not fps and container.format.name not in _UNTIMED

    def frames() -> Stamped:
        with container:
            for count, frame in enumerate(deinterlaced(_decode(container, stream))):
                check_frame(frame.height, frame.width)
                stamp = frame.time if timed else count / rate if ahead else None
                yield Frame(count, math.nan if stamp is None else stamp, pictures(frame, pixel_aspect(stream)))

    return Connection(frames(), rate, finite, JUMP * ahead)


def _connect(url: str, gpu: int | None) -> tuple[Any, Any]:
    """RTSP goes over TCP, which loses nothing, unless the camera answers and refuses that."""
    import av

    from .video import open_video

    options = {"rtsp_transport": "tcp", "analyzeduration": "1M"}
    try:
        return open_video(url, gpu, timeout=STALL, options=options)
    except (av.ConnectionRefusedError, av.TimeoutError, av.ExitError, av.HTTPUnauthorizedError):
        raise
    except av.FFmpegError as error:
        if error.errno in (errno.EHOSTUNREACH, errno.ENETUNREACH) or not url.lower().startswith("rtsp://"):
            raise
    return open_video(url, gpu, timeout=STALL, options=options | {"rtsp_transport": "udp", "buffer_size": "4M"})


def _decode(container: Any, stream: Any) -> Iterator[Any]:
    """Step over packets that do not decode: those that were damaged, or came before the first key frame."""
    import av

    decoded, started = time.monotonic(), False
    for packet in _packets(container, stream):
        try:
            frames = stream.decode(packet)
        except av.InvalidDataError:
            frames = []
        except av.FFmpegError:
            if not started:
                nvdec.check_first(stream, [])
            raise
        barren = not frames and time.monotonic() - decoded > _UNDECODABLE
        if not started and (frames or barren):
            nvdec.check_first(stream, frames)
        if barren:
            raise InputError("its video does not decode")
        yield from frames
        if frames:
            decoded, started = time.monotonic(), True


def _packets(container: Any, stream: Any) -> Iterator[Any]:
    """A stream's packets. If the connection breaks, an empty one comes before the error, to flush the decoder."""
    import av

    try:
        yield from container.demux(stream)
    except av.FFmpegError:
        last = av.Packet()
        last.time_base = stream.time_base  # which its frames take
        yield last
        raise


def open_webcam(spec: object, fps: float | None) -> Connection:
    """Open a webcam through OpenCV. `fps` overrides the rate that it reports."""
    import cv2

    capture = _capture(webcam_number(spec))

    def frames() -> Stamped:
        try:
            while (image := capture.read()[1]) is not None:
                yield Frame(0, math.nan, ArrayPicture(image))
            raise InputError("the webcam gives no frames")
        finally:
            capture.release()

    stamped = frames()
    if fps := fps or _believable(capture.get(cv2.CAP_PROP_FPS)):
        return Connection(stamped, fps)
    arrivals = [time.monotonic() for _ in itertools.islice(stamped, _TIMED)]
    usual = statistics.median(later - earlier for earlier, later in itertools.pairwise(arrivals))
    return Connection(stamped, min(1 / max(usual, 1e-6), _RATES[1]))


def _capture(number: int) -> Any:
    import cv2

    capture = cv2.VideoCapture(number)
    if sys.platform == "win32" and not capture.isOpened():  # Media Foundation refuses some that DirectShow takes
        capture = cv2.VideoCapture(number, cv2.CAP_DSHOW)
    if sys.platform == "darwin" and not capture.isOpened():
        raise InputError("the webcam does not open; allow this program to use the camera in System Settings")
    return capture


def _believable(rate: float) -> float | None:
    """Back ends that do not know a webcam's rate report 0, -1, 1, 1000 or NaN."""
    return rate if _RATES[0] < rate <= _RATES[1] else None


def webcam_number(spec: object) -> int:
    """Of a webcam that is given by its number, its device, a link to that, or `webcam:` and its name.

    It is looked up at each connection, since a webcam that is plugged in again may get another.
    """
    text = str(spec)
    if text.startswith("webcam:"):
        if sys.platform != "linux":
            raise InputError("webcams have names only on Linux; give its number")
        names = {int(path.parent.name[5:]): path.read_text().strip() for path in _V4L.glob("video*/name")}
        matches = {n: name for n, name in sorted(names.items()) if text[7:].casefold() in name.casefold()}
        if len(set(matches.values())) != 1:
            raise InputError(f"that must be part of one webcam's name; there are {sorted(set(names.values()))}")
        return min(matches)  # its later devices carry metadata
    device = text if text.isdigit() else os.path.realpath(text)
    number = re.fullmatch(r"(?:/dev/video)?(\d+)", device)
    if not number or (sys.platform == "linux" and not Path(f"/dev/video{number[1]}").exists()):
        raise InputError("there is no such webcam")
    return int(number[1])
