"""H.264 that plays in a browser."""

import contextlib
from fractions import Fraction
from pathlib import Path

import av
import cv2
from numpy import ndarray as Array

from ...core.errors import InputError
from .partial_files import partial, publish, writing
from .sound import Sound, Soundtrack

CONTAINERS = (".mp4", ".mov", ".mkv")
_TICKS = 90_000  # per second
_LONGEST_PAUSE = 3600 * _TICKS  # a frame of an MP4 file can last a few hours at most
_BT601 = 6


class Encoder:
    """Frames keep their own times. The size is the first frame's, padded to even."""

    def __init__(
        self,
        path: Path,
        fps: float,
        quality: int = 23,
        threads: int = 0,
        pixel_aspect: Fraction | None = None,
        sound: Sound | None = None,
    ) -> None:
        """It closes the `sound` when it is closed."""
        self._path = path
        self._started = False
        self._tick = -1
        self._cut = 0  # ticks left out: those before the first frame, and of long pauses
        self._sound = sound
        # Fragments can be played even if the process is killed; a clean close makes an ordinary file of them.
        options = {} if path.suffix.lower() == ".mkv" else {"movflags": "hybrid_fragmented+frag_keyframe"}
        options["flush_packets"] = "1"  # or the last 256 kB would be lost with the process
        with writing(path):
            partial(path).touch()
            self._container = av.open(f"file:{partial(path)}", "w", options=options)
        settings = {"crf": str(quality), "preset": "veryfast", "g": str(max(round(2 * fps), 1)), "bf": "0"}
        self._stream = self._container.add_stream("libx264", Fraction(fps).limit_denominator(1001), settings)
        self._codec = self._stream.codec_context
        self._codec.pix_fmt = "yuv420p"
        self._codec.thread_count = threads
        self._stream.time_base = self._codec.time_base = Fraction(1, _TICKS)
        self._codec.colorspace = _BT601  # as frames are converted; players guess otherwise by the size
        if pixel_aspect and pixel_aspect != 1:
            self._codec.sample_aspect_ratio = pixel_aspect
        self._duration = round(_TICKS / fps)
        self._soundtrack = Soundtrack(self._container, sound) if sound else None

    def write(self, image: Array, time: float) -> None:
        """Add an (H, W, 3) BGR frame, of this `time` in seconds. The video starts at its first frame."""
        image = cv2.copyMakeBorder(image, 0, image.shape[0] % 2, 0, image.shape[1] % 2, cv2.BORDER_REPLICATE)
        if not self._started:
            self._started = True
            self._cut = round(time * _TICKS)
            if self._sound:
                self._sound.seek(time)
            self._codec.height, self._codec.width = image.shape[:2]
        frame = av.VideoFrame.from_ndarray(image.astype("u1", copy=False), "bgr24")
        frame = frame.reformat(self._codec.width, self._codec.height, "yuv420p")
        tick = max(round(time * _TICKS) - self._cut, self._tick + 1)
        excess = max(tick - self._tick - _LONGEST_PAUSE, 0)
        self._cut += excess
        frame.pts = self._tick = tick - excess
        frame.time_base = Fraction(1, _TICKS)
        self._mux(frame)

    def _mux(self, frame: av.VideoFrame | None) -> None:
        try:
            for packet in self._stream.encode(frame):
                packet.duration = self._duration
                self._container.mux(packet)
            if self._soundtrack:
                until = self._tick + (0 if frame else self._duration)
                self._soundtrack.fill(until / _TICKS, self._cut / _TICKS)
                if not frame:
                    self._soundtrack.flush()
        except av.FFmpegError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from error

    def close(self, complete: bool, durable: bool = True) -> None:
        """Finish the file, and give it its final name if it is `complete`. `durable` is as `publish` has it."""
        with contextlib.nullcontext() if complete else contextlib.suppress(InputError), writing(self._path):
            with contextlib.closing(self._container), contextlib.ExitStack() as stack:
                if self._sound:
                    stack.callback(self._sound.close)
                if self._started:
                    self._mux(None)
            if not self._started:
                partial(self._path).unlink()
            elif complete:
                publish(self._path, durable)
