"""Footage and comparisons that several test files share."""

import functools
import os
from collections import Counter
from fractions import Fraction

import av
import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchtrack import Tracker
from torchtrack.analytics.evaluation import as_annotations, evaluate
from torchtrack.analytics.truth import Truth
from torchtrack.io.formats.annotations import Annotations
from torchtrack.io.synthetic.street import Street

TRACKERS = ["mcmc", "tracklets", "imm", "mht", "occlusion"]
FPS = 10


@functools.cache
def street(size=(192, 320), seconds=3.0, people=3, seed=0, fps=FPS):
    """Frames, and each one's rows of (identity, x1, y1, x2, y2)."""
    return tuple(zip(*Street(size, fps, seconds, people, seed).frames(), strict=True))


def mot_rows(truth, identities=False):
    """Ten-column MOT rows, rounded as a file would be, with scores that vary."""
    return [
        [
            n,
            int(i) if identities else -1,
            round(x, 1),
            round(y, 1),
            round(r - x, 1),
            round(b - y, 1),
            1 - (n + i) % 4 / 32,
            -1,
            -1,
            -1,
        ]
        for n, people in enumerate(truth, 1)
        for i, x, y, r, b in people.tolist()
    ]


def write_rows(path, rows, separator=",", end="\n", encoding="utf-8", before=""):
    path.write_bytes((before + "".join(separator.join(map(str, row)) + end for row in rows)).encode(encoding))
    return path


def write_video(path, frames, codec="libx264", pixels="yuv420p", times=None, fps=FPS, prepare=None, options=None):
    """Lossless wherever the codec can be."""
    with av.open(str(path), "w", options=options or {}) as container:
        if prepare:
            prepare(container, None)
        stream = container.add_stream(
            codec, fps, {"qp": "0", "preset": "ultrafast"} if codec == "libx264" else {"qmax": "2"}
        )
        stream.codec_context.height, stream.codec_context.width = frames[0].shape[:2]
        stream.codec_context.pix_fmt = pixels
        if times is not None:
            stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(container, stream)
        for n, image in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "bgr24")
            frame.pts, frame.time_base = (
                (n, Fraction(1, fps)) if times is None else (round(times[n] * 1000), Fraction(1, 1000))
            )
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def assert_same(found, expected, pixels=0.0):
    """The same people in the same frames, within `pixels`."""
    found, expected = list(found), list(expected)
    assert sum(map(len, expected)) > 0
    assert [(r.index, r.ids.tolist()) for r in found] == [(r.index, r.ids.tolist()) for r in expected]
    for a, b in zip(found, expected, strict=True):
        torch.testing.assert_close(a.boxes, b.boxes, atol=pixels, rtol=0)


def scores(results, truth):
    """TrackEval's figures, against `street`'s truth or a file's."""
    if not isinstance(truth, Annotations | Truth):
        rows, frames = np.concatenate(truth), np.repeat(np.arange(len(truth)), [len(people) for people in truth])
        truth = Annotations(frames, rows[:, 0].astype(int), rows[:, 1:], np.ones(len(rows)))
    return evaluate(truth, as_annotations(results))


def drive(tracker, frames, detections):
    for frame, found in zip(frames, detections, strict=True):
        tracker.update(frame, found)
    return tracker.flush()


def step(engine, cameras, frame):
    """Take cameras through one frame together, and return their failures."""
    for camera in cameras:
        engine.take(camera, frame)
    return engine.step(cameras)


class Recorder(TorchDispatchMode):
    """Counts the ops that its own thread calls, except those that only pass memory to or from NumPy."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not str(function).startswith(("aten.lift_fresh", "aten.detach")):
            self.calls[str(function)] += 1
        return function(*args, **kwargs or {})


def person(x, y, height=100.0, width=None, score=0.9):
    """A detection of someone whose feet are at (x, y)."""
    half = (width or 0.38 * height) / 2
    return [x - half, y - height, x + half, y, score]


def identities(results):
    return {identity for result in results for identity in result.ids.tolist()}


def follow(detections, frames=None, fps=FPS, **options):
    """A new tracker's final results."""
    return drive(Tracker(fps, **options), frames or [None] * len(detections), detections)


def dies_in_the_dark(image):
    """A detector that kills its process, as a decoder's bug would."""
    if image.max() < 9:
        os._exit(1)
    return [[50, 50, 80, 130]]
