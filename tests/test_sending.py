"""What a user would send to another process arrives, or says what to send instead."""

import copy
import pickle
from multiprocessing.reduction import ForkingPickler

import numpy as np
import psutil
import pytest
import torch

import torchtrack
from tests.support import FPS, assert_same, drive


def sent(value):
    """As a pool or a queue does it. A tensor in shared memory would hold a file open until it is received."""
    before = psutil.Process().num_fds()
    message = ForkingPickler.dumps(value)
    assert psutil.Process().num_fds() <= before
    return pickle.loads(message)


def test_results(clip):
    assert_same(found := sent(clip.tracks), clip.tracks)
    for name, value in vars(clip.tracks[9]).items():
        np.testing.assert_array_equal(getattr(found[9], name), value, strict=True)
        assert type(getattr(found[9], name)) is type(value)


def test_stored_results_still_load_with_weights_only(clip, tmp_path):
    torch.save(clip.tracks, tmp_path / "a.pt")
    with torch.serialization.safe_globals([torchtrack.Result]):
        assert_same(torch.load(tmp_path / "a.pt", weights_only=True), clip.tracks)


def test_a_tracker_and_its_state(clip):
    given = [people[:, 1:] for people in clip.truth]
    tracker, restored = torchtrack.Tracker(FPS, latency=0.5), torchtrack.Tracker(FPS, latency=0.5)
    for frame, found in zip(clip.frames[:15], given, strict=False):
        tracker.update(frame, found)
    restored.load_state_dict(sent(sent(tracker.state_dict())))
    copies = [sent(tracker), copy.deepcopy(tracker), restored]
    expected = drive(tracker, clip.frames[15:], given[15:])
    for own in copies:
        assert_same(drive(own, clip.frames[15:], given[15:]), expected)


def test_counters_errors_and_descriptors(clip):
    line, hog = torchtrack.LineCounter((160, 192), (160, 0)), torchtrack.HOGDescriptor()
    crossings = [crossing for result in clip.tracks for crossing in line.update(result)]
    assert sent(crossings) == crossings != [] and sent(line).counts == line.counts
    assert sent(line.state_dict()).keys() == line.state_dict().keys()
    assert str(sent(torchtrack.InputError("bad"))) == "bad"
    np.testing.assert_array_equal(sent(hog).compute(clip.frames[0]), hog.compute(clip.frames[0]))


def test_what_holds_a_source_says_what_to_send(clip):
    with pytest.raises(TypeError, match=r"send list\(track"):
        sent(results := torchtrack.track(clip.video))
    assert next(results).index == 0
    results.close()
    with torchtrack.CameraGroup() as group, pytest.raises(TypeError, match="send its results"):
        sent(group)
