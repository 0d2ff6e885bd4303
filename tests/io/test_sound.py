"""The annotated video has its source's sound, at the right times."""

from fractions import Fraction

import av
import numpy as np
import pytest

from tests.support import write_video

RATE = 8000
BEEP = 1.5  # seconds after the first frame


def with_sound(path, frames, codec="aac", layout="mono", start=0.0, delay=0.0):
    """The picture starts at `start` on the file's clock, and the sound `delay` later."""

    def add(container, video):
        if video is None:
            container.add_stream(codec, RATE if codec != "ac3" else 32000, layout=layout)
            return
        times = np.arange(delay * RATE, 3 * RATE) / RATE
        tone = np.float32(0.5 * np.sin(3000 * times) * (times >= BEEP) * (times < BEEP + 0.2))
        sound = av.AudioFrame.from_ndarray(np.tile(tone, (av.AudioLayout(layout).nb_channels, 1)), "fltp", layout)
        sound.sample_rate, sound.pts, sound.time_base = RATE, round((start + delay) * RATE), Fraction(1, RATE)
        container.mux(container.streams[0].encode(sound) + container.streams[0].encode())

    return write_video(path, frames, times=[start + n / 10 for n in range(len(frames))], prepare=add)


def heard(path):
    """When the beep starts and when the sound ends, in seconds after the first frame."""
    with av.open(str(path)) as video:
        origin = next(video.decode(video=0)).time
    with av.open(str(path)) as video:
        frames = list(video.decode(audio=0))
    times = np.concatenate([frame.time + np.arange(frame.samples) / frame.sample_rate for frame in frames]) - origin
    return times[abs(np.concatenate([frame.to_ndarray()[0] for frame in frames])) > 0.1][0], times[-1]


@pytest.mark.parametrize(
    ("name", "source", "out", "options", "start", "length"),
    [
        ("a.mp4", {}, "b.mp4", [], 0, 3),
        ("a.mov", {"codec": "pcm_mulaw", "delay": 0.7}, "b.mp4", [], 0, 3),
        ("a.ts", {"codec": "ac3", "layout": "5.1", "start": 40}, "b.mov", [], 0, 3),
        ("a.mkv", {"codec": "flac", "layout": "stereo"}, "b.mkv", ["--start", 1, "--end", 2.5], 1, 1.5),
        ("a.mp4", {}, "b.mp4", ["--start", 1, "--end", 2, "--live"], 1, 1),
    ],
)
def test_sound_keeps_time_with_the_picture(cli, clip, tmp_path, name, source, out, options, start, length):
    path = with_sound(tmp_path / name, clip.frames, **source)
    assert cli("track", path, "--detections", clip.detections, "--video", tmp_path / out, *options)[::2] == (0, "")
    assert heard(tmp_path / out) == pytest.approx((BEEP - start, length), abs=0.04)


@pytest.mark.parametrize(("options", "said"), [(["--fps", 20], "fps changes its speed"), (["--blur"], "")])
def test_sound_is_left_out_where_it_would_be_wrong(cli, clip, tmp_path, options, said):
    path = with_sound(tmp_path / "a.mp4", clip.frames)
    status, _, error = cli("track", path, "--detections", clip.detections, "--video", tmp_path / "b.mp4", *options)
    with av.open(str(tmp_path / "b.mp4")) as video:
        assert status == 0 and said in error and not video.streams.audio
