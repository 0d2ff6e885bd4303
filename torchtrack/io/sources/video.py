"""Video files, decoded by PyAV."""

import bisect
import contextlib
import itertools
import logging
import statistics
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import av
import av.filter
import torch

from ...core.errors import InputError
from ...core.limits import FPS, check_frame
from ..frames import nvdec
from ..frames.decoded import Pictures, pixel_aspect
from ..frames.pictures import Frame
from ..outputs.sound import Sound
from .source import DEFAULT_FPS, ROUNDING, Source
from .timeline import Timeline

log = logging.getLogger("torchtrack")
_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf"}  # FFmpeg offers to render text files as ANSI art
_UNTIMED = {"h264", "hevc", "mjpeg", "m4v", "jpeg_pipe"}  # bare streams
_SAMPLED = 60  # packets whose times give the frame rate, where the header is in doubt
_THREADS = 6  # of one decoder, at most
_INDEXED = ("mov,", "matroska,")  # containers that can be counted and sought without decoding
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}


def open_video(location: str, gpu: int | None, **options: Any) -> tuple[Any, Any]:
    """Open a container and its video stream, decoding on GPU `gpu` if PyAV can."""
    container = None if gpu is None else nvdec.open_container(location, gpu, **_ANY_TAGS, **options)
    container = container or av.open(location, **_ANY_TAGS, **options)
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


def use_threads(stream: Any, most: int = _THREADS) -> None:
    """Decode frames in parallel, unless NVDEC does: there each thread would only hold another surface.

    One thread more than there are cores keeps a frame in flight while the host loop works.
    """
    codec = stream.codec_context
    codec.thread_type = "AUTO"
    codec.thread_count = 1 if codec.is_hwaccel else min(torch.get_num_threads() + 1, most, _THREADS)


def frame_rate(container: Any, stream: Any) -> float | None:
    """A PyAV stream's frames per second, if it declares a believable rate."""
    rates = [stream.guessed_rate, stream.average_rate]
    if container.format.name not in _UNTIMED:
        # The guess is exact for a constant rate, and far off for some variable ones.
        rates = rates if all(rates) and abs(rates[0] / rates[1] - 1) < 0.05 else rates[::-1]
    return next((float(rate) for rate in rates if rate and 0 < rate <= FPS), None)


def _packet_stamps(path: Path) -> Generator[int, None, None]:
    """The presentation timestamps of a file's video, in ticks and in the order stored."""
    container, stream = open_video(f"file:{path}", None)
    with container, contextlib.suppress(av.FFmpegError):
        for packet in container.demux(stream):
            if packet.pts is not None and not packet.is_discard:
                yield packet.pts


def _measured_rate(path: Path, stream: Any) -> float | None:
    """The rate of a file's first frames, if its average is far lower, as pauses in recording make it."""
    average = stream.average_rate
    if not average or not path.is_file() or (stream.guessed_rate and stream.guessed_rate < 1.5 * average):
        return None
    with contextlib.closing(_packet_stamps(path)) as packets:
        stamps = sorted(set(itertools.islice(packets, _SAMPLED)))
    if len(stamps) < 3:
        return None
    steps = [later - earlier for earlier, later in itertools.pairwise(stamps)]
    usual = statistics.median_low(steps)
    rate = 1 / (statistics.fmean(step for step in steps if step < 3 * usual) * float(stream.time_base))
    if stream.guessed_rate and abs(stream.guessed_rate / rate - 1) < 0.01:
        rate = float(stream.guessed_rate)
    return rate if 1.5 * average < rate <= FPS else None


def deinterlaced(frames: Iterator[Any]) -> Iterator[Any]:
    """Pass progressive frames through. Interlaced ones, whose combs would swamp every gradient, go through yadif."""
    graph, layout = None, None
    for decoded in frames:
        frame = nvdec.downloaded(decoded) if decoded.interlaced_frame else decoded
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

    def __init__(self, path: Path, fps: float | None, gpu: int | None = None, software: bool = False) -> None:
        """With `software`, that GPU's decoder has been tried, and is not to be used. Raises `nvdec.Declined`."""
        self._path = path
        self.stem = path.stem
        self._pictures = Pictures(str(path), gpu)
        self._damaged = False
        if path.stat().st_size == 0 and path.is_file():
            raise InputError(f"{path} is empty")
        try:
            self._container, self._stream = open_video(f"file:{path}", None if software else gpu)
        except (av.FFmpegError, InputError) as error:
            raise InputError(f"cannot decode {path}: {getattr(error, 'strerror', error)}") from error
        stream, untimed = self._stream, self._container.format.name in _UNTIMED
        self._timed = fps is None and not untimed
        fps = fps or (None if untimed else _measured_rate(path, stream))
        self.fps = fps or frame_rate(self._container, stream) or DEFAULT_FPS
        self.length = stream.frames or None
        use_threads(stream)
        self._interlaced = False
        decoded = self._decode()
        first = list(itertools.islice(decoded, 1))
        try:
            nvdec.check_first(stream, first)
        except nvdec.Declined:
            self.close()
            raise
        self._decoded = deinterlaced(itertools.chain(iter(first), decoded))
        self._first = next(self._decoded, None)
        if self._first is None:
            self.close()
            raise InputError(f"cannot decode {path}: no frame of it is readable")
        self._aspect = pixel_aspect(stream)
        self._has_sound = bool(self._container.streams.audio) and path.is_file()  # a pipe cannot be read twice
        self.worth_a_thread = path.is_file() and not nvdec.is_on_device(first[0])
        self._origin = self._first.time or 0.0
        if untimed and fps is None:
            log.warning("%s has no timestamps; assuming %g fps (set fps to override)", path, self.fps)

    def sound(self) -> Sound | None:
        if not self._has_sound:
            return None
        container, stream = open_video(f"file:{self._path}", None)
        audio = container.streams.best("audio")
        codec = audio.codec_context if audio else None
        if not self._timed and abs(self.fps / (frame_rate(container, stream) or self.fps) - 1) > 2e-3:
            cause = "fps changes its speed"
        elif not (codec and codec.layout.nb_channels):
            cause = "FFmpeg cannot decode it"
        else:
            return Sound(self._path, container, self._origin)
        container.close()
        log.warning("the sound of %s is left out, because %s", self._path, cause)
        return None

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
        for frame in frames:
            self._damaged |= frame.is_corrupt
            self._interlaced |= frame.interlaced_frame
        return frames

    def frames(self, start: float = 0.0) -> Iterator[Frame]:
        timeline = Timeline(self.fps)
        if start:
            self._seek(start, timeline)
        frame, self._first = self._first, None
        stamp, checked = 0.0, None
        while frame is not None:
            damaged = self._damaged
            following = next(self._decoded, None)
            timeline.advance(self._stamp(frame), self._stamp(following), damaged)
            if timeline.time >= start - ROUNDING:
                picture = self._pictures(frame, self._aspect)
                if picture.size != checked:
                    check_frame(*picture.display_size, f"frame {timeline.index + 1} of {self._path}")
                    checked = picture.size
                yield Frame(timeline.index, timeline.time, picture)
            stamp = frame.time or stamp
            frame = following
        count = timeline.index + 1
        if self._damaged or self._ends_early(stamp, count):
            log.warning("%s is truncated or damaged; tracked as far as it decodes, to frame %d", self._path, count)

    def _stamp(self, frame: Any) -> float | None:
        return frame.time if self._timed and frame is not None else None

    def _seek(self, start: float, timeline: Timeline) -> None:
        """Go to a key frame before `start`, and count the frames before it into `timeline` without decoding them.

        Where packets may not be frames one for one, it does nothing, and those frames are decoded and dropped.
        """
        assert self._first is not None
        if not self._container.format.name.startswith(_INDEXED) or self._interlaced or self._first.time is None:
            return
        first, tick = self._first.pts, self._stream.time_base
        with contextlib.closing(_packet_stamps(self._path)) as packets:
            if self._timed:
                stamps = sorted(itertools.takewhile(lambda stamp: (stamp - first) * tick < start + 5, packets))
            else:
                stamps = sorted(itertools.islice(packets, self.index_at(start) + _SAMPLED))
        stamps = [stamp for stamp in stamps if stamp >= first]
        before = (
            bisect.bisect_left(stamps, first + start / tick) if self._timed else min(self.index_at(start), len(stamps))
        )
        if before < _SAMPLED or len(set(stamps)) < len(stamps):
            return
        target = stamps[before - _SAMPLED // 2]  # early enough for frames that lean on the group before
        self._container.seek(target, stream=self._stream)
        self._decoded = deinterlaced(self._decode())
        self._first = next(self._decoded, None)
        if self._first is None or self._first.pts not in stamps[:before]:
            raise InputError(f"cannot seek in {self._path}; leave start out, or remux the file")
        for stamp, following in itertools.pairwise(stamps[: stamps.index(self._first.pts) + 1]):
            timeline.advance(float(stamp * tick) if self._timed else None, float(following * tick))

    def _ends_early(self, stamp: float, count: int) -> bool:
        stream, declared = self._stream, None
        if stream.duration:
            declared = float(((stream.start_time or 0) + stream.duration) * stream.time_base)
        elif clock := stream.metadata.get("DURATION"):  # Matroska
            with contextlib.suppress(ValueError):
                declared = sum(float(part) * 60**n for n, part in enumerate(clock.split(":")[::-1]))
        own_rate = min(self.fps, frame_rate(self._container, stream) or self.fps)  # whatever `fps` was given
        short = declared is not None and declared - stamp > 0.2 + 3 / own_rate
        is_avi = self._container.format.name == "avi"
        return short or (is_avi and stream.frames / self.fps - max(stamp, count / self.fps) > 0.2)

    def close(self) -> None:
        self._container.close()
