"""Video files, decoded by PyAV."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import torch

from ..core.errors import InputError
from ..core.limits import FPS, check_frame
from .pictures import DecodedPicture, Frame
from .source import DEFAULT_FPS, Source

log = logging.getLogger("torchtrack")
_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf"}  # FFmpeg offers to render text files as ANSI art
_UNTIMED = {"h264", "hevc", "mjpeg", "m4v", "jpeg_pipe"}  # bare streams
_LONGEST_PAUSE = 60.0  # seconds; a longer step between timestamps is a fault


def open_video(location: str, gpu: int | None, **options: Any) -> tuple[Any, Any]:
    """Open a container and its video stream, decoding on GPU `gpu` if PyAV can."""
    container = None
    if gpu is not None and "cuda" in av.codec.hwaccel.hwdevices_available():
        with contextlib.suppress(av.FFmpegError, RuntimeError):
            hardware = av.codec.hwaccel.HWAccel("cuda", str(gpu), allow_software_fallback=True)
            container = av.open(location, metadata_errors="replace", hwaccel=hardware, **options)
    container = container or av.open(location, metadata_errors="replace", **options)
    cover = av.stream.Disposition.attached_pic
    stream = next((s for s in container.streams.video if s.codec_context and cover not in s.disposition), None)
    try:
        if stream is None or container.format.name in _NOT_VIDEO:
            raise InputError("it has no video stream")
        if stream.codec_context.width:
            check_frame(stream.codec_context.height, stream.codec_context.width, "its frame")
    except InputError:
        container.close()
        raise
    return container, stream


def frame_rate(container: Any, stream: Any) -> float | None:
    """A PyAV stream's frames per second, if it declares a believable rate."""
    rates = [stream.guessed_rate, stream.average_rate]
    if container.format.name not in _UNTIMED:
        # The guess is exact for a constant rate, and far off for some variable ones.
        rates = rates if all(rates) and abs(rates[0] / rates[1] - 1) < 0.05 else rates[::-1]
    return next((float(rate) for rate in rates if rate and 0 < rate <= FPS), None)


def deinterlaced(frames: Iterator[Any]) -> Iterator[Any]:
    """Pass progressive frames through. Interlaced ones, whose combs would swamp every gradient, go through yadif."""
    graph, layout = None, None
    for frame in frames:
        wanted = (frame.width, frame.height, frame.format.name) if frame.interlaced_frame else None
        if wanted != layout:
            yield from _drain(graph, None)
            graph = av.filter.Graph() if wanted else None
            layout = wanted
            if graph:
                source = graph.add_buffer(
                    width=frame.width, height=frame.height, format=frame.format, time_base=frame.time_base
                )
                graph.link_nodes(source, graph.add("yadif"), graph.add("buffersink")).configure()
        yield from _drain(graph, frame) if graph else [frame]
    yield from _drain(graph, None)


def _drain(graph: Any, frame: Any) -> Iterator[Any]:
    if graph:
        graph.push(frame)
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while True:
                yield graph.pull()


class VideoFile(Source):
    """A video's frames with their own timestamps. `fps` overrides those, and `gpu` is one to decode on."""

    def __init__(self, path: Path, fps: float | None, gpu: int | None = None) -> None:
        self._path = path
        self._damaged = False
        if path.stat().st_size == 0 and path.is_file():
            raise InputError(f"{path} is empty")
        try:
            self._container, self._stream = open_video(f"file:{path}", gpu)
        except (av.FFmpegError, InputError) as error:
            raise InputError(f"cannot decode {path}: {getattr(error, 'strerror', error)}") from error
        stream, untimed = self._stream, self._container.format.name in _UNTIMED
        self._timed = fps is None and not untimed
        self.fps = fps or frame_rate(self._container, stream) or DEFAULT_FPS
        self.length = stream.frames or None
        # One thread more than there are cores keeps a frame in flight while the host loop works.
        stream.thread_type = "AUTO"
        stream.thread_count = min(torch.get_num_threads() + 1, 6)
        self._decoded = deinterlaced(self._decode())
        self._first = next(self._decoded, None)
        if self._first is None:
            self.close()
            raise InputError(f"cannot decode {path}: no frame of it is readable")
        if untimed and fps is None:
            log.warning("%s has no timestamps; assuming %g fps (set fps to override)", path, self.fps)

    def _decode(self) -> Iterator[Any]:
        """Every frame that decodes, stepping over packets that do not."""
        try:
            for packet in self._container.demux(self._stream):
                self._damaged |= packet.is_corrupt
                yield from self._frames_of(packet)
        except av.FFmpegError:
            self._damaged = True
            yield from self._frames_of(None)

    def _frames_of(self, packet: Any) -> list[Any]:
        try:
            frames = self._stream.decode(packet)
        except av.FFmpegError:
            self._damaged = True
            return []
        self._damaged |= any(frame.is_corrupt for frame in frames)
        return frames

    def frames(self) -> Iterator[Frame]:
        frame = self._first
        self._first = None
        assert frame is not None
        index = 0
        time = 0.0
        origin = frame.time or 0.0
        stamp = 0.0
        while True:
            picture = DecodedPicture(frame)
            check_frame(*picture.size, f"frame {index + 1} of {self._path}")
            yield Frame(index, time, picture)
            stamp = frame.time or stamp
            if (frame := next(self._decoded, None)) is None:
                break
            last = time
            index = index + 1
            time = time + 1 / self.fps
            if self._timed and frame.time is not None:
                if 1e-4 < frame.time - origin - last < _LONGEST_PAUSE:
                    time = frame.time - origin
                else:
                    origin = frame.time - time
            if (
                abs(time * self.fps - round(time * self.fps)) < 0.0011 * self.fps
                and round(time * self.fps) / self.fps > last
            ):
                time = round(time * self.fps) / self.fps  # containers round to milliseconds
                if self._damaged:  # keep frame numbers true across a hole
                    index = max(index, round(time * self.fps))
        if self._damaged or self._ends_early(stamp, index + 1):
            log.warning("%s is truncated or damaged; tracked as far as it decodes, to frame %d", self._path, index + 1)

    def _ends_early(self, stamp: float, count: int) -> bool:
        stream, declared = self._stream, None
        if stream.duration:
            declared = float(((stream.start_time or 0) + stream.duration) * stream.time_base)
        elif clock := stream.metadata.get("DURATION"):  # Matroska
            with contextlib.suppress(ValueError):
                declared = sum(float(part) * 60**n for n, part in enumerate(clock.split(":")[::-1]))
        short = declared is not None and declared - stamp > 0.2 + 3 / self.fps
        return short or (
            self._container.format.name == "avi" and stream.frames / self.fps - max(stamp, count / self.fps) > 0.2
        )

    def close(self) -> None:
        self._container.close()
