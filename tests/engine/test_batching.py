import itertools
import signal
from collections import defaultdict

import pytest
import torch

import torchtrack
from tests.support import FPS, TRACKERS, Recorder, assert_same, step, street, write_video
from torchtrack import CameraGroup, config
from torchtrack.engine.camera.pipeline import Pipeline
from torchtrack.engine.engine import Engine
from torchtrack.io.frames.pictures import ArrayPicture, Frame
from torchtrack.motion.flow import follow


def by_camera(results):
    found = defaultdict(list)
    for result in results:
        found[result.camera].append(result)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"detect_budget": 2, "latency": 0.4}, {"tracker": "mht", "detector": "background"}], ids=str
)
def test_mixed_files_equal_their_solo_runs(mixed_files, options):
    mixed_files = mixed_files[::3] if options else mixed_files
    with CameraGroup(mixed_files, device="cpu", **options) as group:
        together = by_camera(group)
    assert {stats.state for stats in group.stats().values()} == {"finished"}
    solo = [result for path in mixed_files for result in torchtrack.track(path, device="cpu", **options)]
    assert_same([result for path in mixed_files for result in together[path.stem]], solo)


def test_cameras_with_their_own_settings_join_and_leave(clip):
    with CameraGroup(detections=clip.detections, detect_every=3, latency=0.5) as group:
        waiting, results = list(TRACKERS), []
        group.add(clip.video, "leaver")
        for result in group:
            results.append(result)
            if waiting:
                group.add(clip.video, waiting[-1], tracker=waiting.pop())
            if (result.camera, result.index) == ("leaver", 10):
                group.remove("leaver")
    found = by_camera(results)
    assert (
        group.stats()["leaver"].state == "stopped" and 10 < len(found["leaver"]) == group.stats()["leaver"].frames < 30
    )
    for name in TRACKERS:
        assert_same(found[name], clip.track(clip.video, tracker=name, latency=0.5))


def test_one_failing_camera_stops_no_other(clip, tmp_path, caplog):
    dark = write_video(tmp_path / "dark.mp4", [*clip.frames[:10], *(0 * frame for frame in clip.frames[10:])])

    def detector(image):
        if image.max() < 9:
            raise RuntimeError("too dark")
        return [[50, 50, 80, 130]]

    with CameraGroup([dark, clip.video], detector=detector) as group:
        found = by_camera(group)
    assert_same(found["clean"], torchtrack.track(clip.video, detector=detector))
    assert group.stats()["dark"].error == "too dark" and len(found["dark"]) >= 10 and "dark failed" in caplog.text
    with pytest.raises(RuntimeError, match="too dark"):
        list(torchtrack.track(dark, detector=detector))


@pytest.mark.parametrize("conversion", ["grey", "rgb"])
def test_a_frame_that_cannot_be_converted_fails_its_camera_alone(conversion):
    def broken(size):
        raise ValueError("no such pixel format")

    engine, settings = Engine("cpu"), config.load(detector="hog", latency=0)
    cameras = [Pipeline(engine, settings, FPS) for _ in range(3)]
    pictures = [ArrayPicture(street()[0][0]) for _ in cameras]
    setattr(pictures[1], conversion, broken)
    pictures[1].kept = lambda: pictures[1]
    failures = {}
    for camera, picture in zip(cameras, pictures, strict=True):
        try:
            engine.take(camera, Frame(0, 0.0, picture))
        except ValueError as error:
            failures[camera] = error
    failures |= engine.step([camera for camera in cameras if camera.busy])
    assert {camera: str(error) for camera, error in failures.items()} == {cameras[1]: "no such pixel format"}
    assert cameras[0].window.scans == cameras[2].window.scans == 1


def test_a_launch_that_fails_costs_only_the_cameras_in_it(mixed_files, monkeypatch):
    store = follow.build_pyramids_into

    def short_of_memory(pyramids, slots, frames, *more):
        if frames[0].shape[1:] == (200, 240):
            raise torch.OutOfMemoryError("out of memory")
        store(pyramids, slots, frames, *more)

    monkeypatch.setattr(follow, "build_pyramids_into", short_of_memory)
    with CameraGroup(mixed_files[:2], detect_hz=0.5) as group:
        list(group)
    assert [(stats.state, stats.error) for stats in group.stats().values()] == [
        ("finished", None),
        ("failed", "out of memory"),
    ]


def test_a_signal_handler_may_stop_a_group_in_the_middle_of_a_step(clip, monkeypatch):
    store, stored = follow.build_pyramids_into, itertools.count(1)

    def interrupted(*arguments):
        if next(stored) == 12:
            signal.raise_signal(signal.SIGUSR1)
        store(*arguments)

    monkeypatch.setattr(follow, "build_pyramids_into", interrupted)
    with CameraGroup([clip.video], detections=clip.detections) as group:
        before = signal.signal(signal.SIGUSR1, lambda *_: group.stop())
        try:
            results = list(group)
        finally:
            signal.signal(signal.SIGUSR1, before)
    assert [result.index for result in results] == list(range(12)) and group.stats()["clean"].state == "stopped"


def launches(cameras):
    engine, settings = Engine("cpu"), config.load(detector="hog", latency=99)
    models = engine.models(settings)._replace(thread=None)  # the recorder sees only its own thread
    group = [Pipeline(engine, settings, FPS, models=models) for _ in range(cameras)]
    with Recorder() as recorder:
        for n, frame in enumerate(street()[0][:12]):
            assert not step(engine, group, Frame(n, n / FPS, ArrayPicture(frame)))
    return recorder.calls


def test_launches_do_not_grow_with_cameras():
    launches(1)  # builds the colour table
    one, six = launches(1), launches(6)
    assert one == six and {f"torchtrack.{op}.default" for op in ("hog_scores", "track_points", "search")} <= one.keys()
