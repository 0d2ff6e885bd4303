"""Reading a lone video ahead of the host loop."""

import itertools
import threading

import pytest

import torchtrack
from tests.support import assert_same, street, write_video
from torchtrack.io.sources.ahead import FRAMES_AHEAD, ReadAhead


def readers():
    return [thread for thread in threading.enumerate() if thread.name.startswith("torchtrack-read-ahead")]


def test_the_frames_before_an_error_come_first():
    def frames():
        yield from range(6)
        raise OSError("the disk has gone")

    ahead = ReadAhead(frames())
    assert list(itertools.islice(ahead, 6)) == list(range(6))
    with pytest.raises(OSError, match="the disk has gone"):
        next(ahead)
    assert list(ahead) == []
    ahead.close()


def test_it_reads_only_a_few_frames_that_nobody_takes():
    frames = itertools.count()
    ahead = ReadAhead(frames)
    assert list(itertools.islice(ahead, 10)) == list(range(10))
    ahead.close()
    assert 10 <= next(frames) <= 10 + FRAMES_AHEAD


def test_a_lone_video_has_a_thread_until_it_is_closed_and_gives_what_it_gives_in_a_group(tmp_path):
    video, other = (write_video(tmp_path / name, street()[0]) for name in ("a.mp4", "b.mp4"))
    before = set(readers())
    with torchtrack.CameraGroup([video, other], device="cpu") as group:
        together = [next(iter(group))]
        assert set(readers()) <= before
        together += group
    assert_same(list(torchtrack.track(video, device="cpu")), [own for own in together if own.camera == "a"])

    results = torchtrack.track(video, device="cpu", latency=0)
    next(results)
    assert len(set(readers()) - before) == 1
    results.close()
    assert set(readers()) <= before
