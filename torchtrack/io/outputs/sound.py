"""A video file's sound, carried over into the video that is made from it."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
from numpy import ndarray as Array

log = logging.getLogger("torchtrack")
_RATE = 48_000  # samples per second
_DRIFT = _RATE // 20  # samples by which timestamps may wander before that counts as a gap


class Sound:
    """The main audio stream of a file that is open for it alone, as mono or stereo samples."""

    def __init__(self, path: Path, container: Any, origin: float) -> None:
        """`origin` is the timestamp, in seconds, at which the source's time is 0."""
        self._path = path
        self._container = container
        self._origin = origin
        self._stream = container.streams.best("audio")
        self._channels = min(self._stream.codec_context.layout.nb_channels, 2)
        self.layout = "stereo" if self._channels == 2 else "mono"
        self._pieces = self._decode()
        self._piece: tuple[int, Array] | None = None  # the one that is not used up

    def read(self, start: int, stop: int) -> Array:
        """(channels, stop - start) samples of the source's time, with silence where it has none. Ask in order."""
        samples = np.zeros((self._channels, stop - start), np.float32)
        while piece := self._piece or next(self._pieces, None):
            self._piece = first, values = piece
            end = first + values.shape[1]
            low, high = max(first, start), min(end, stop)
            if low < high:
                samples[:, low - start : high - start] = values[:, low - first : high - first]
            if end > stop:
                break
            self._piece = None
        return samples

    def seek(self, seconds: float) -> None:
        """Before the first `read`, spare the decoding of most that comes before this time."""
        if seconds > 5:
            with contextlib.suppress(av.FFmpegError):
                self._container.seek(round((self._origin + seconds - 5) * av.time_base))

    def _decode(self) -> Iterator[tuple[int, Array]]:
        """Runs of samples, each with the number of its first. Timestamps that go back are not believed."""
        position, form, shift = None, None, 0
        for frame in self._frames():
            if (own := (frame.format.name, frame.layout.name, frame.sample_rate)) != form:
                form, resampler = own, av.AudioResampler("fltp", self.layout, _RATE)
            stamp = None if frame.time is None else round((frame.time - self._origin) * _RATE) + shift
            if position is None or (stamp is not None and stamp > position + _DRIFT):
                position = stamp or 0
            elif stamp is not None and stamp < position - _RATE:  # recordings that were joined
                shift += position - stamp
            frame.pts = None
            for part in resampler.resample(frame):
                yield position, part.to_ndarray()
                position += part.samples

    def _frames(self) -> Iterator[Any]:
        damaged = False
        with contextlib.suppress(av.FFmpegError):  # a file that is cut short is reported for its frames
            for packet in self._container.demux(self._stream):
                try:
                    yield from packet.decode()
                except av.FFmpegError:
                    if not damaged:
                        log.warning("some of the sound of %s does not decode, and is left silent", self._path)
                    damaged = True

    def close(self) -> None:
        """Close the file."""
        self._container.close()


class Soundtrack:
    """An AAC stream of an output `container`, which is filled from a `sound` as the picture advances."""

    def __init__(self, container: Any, sound: Sound) -> None:
        self._container = container
        self._sound = sound
        self._stream = container.add_stream("aac", _RATE, layout=sound.layout)
        self._written = 0  # samples

    def fill(self, until: float, offset: float) -> None:
        """Write up to this second of the output, which is `offset` seconds behind the source's time."""
        ahead = round(offset * _RATE)
        while (count := min(round(until * _RATE) - self._written, _RATE)) > 0:
            samples = self._sound.read(self._written + ahead, self._written + ahead + count)
            frame = av.AudioFrame.from_ndarray(np.nan_to_num(samples).clip(-1, 1), "fltp", self._sound.layout)
            frame.sample_rate, frame.pts = _RATE, self._written
            self._container.mux(self._stream.encode(frame))
            self._written += count

    def flush(self) -> None:
        """Write what the encoder holds."""
        self._container.mux(self._stream.encode(None))
