"""Live sources, on servers of our own on loopback. Nothing here depends on how fast the machine is."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import torch

import torchtrack
from tests.engine.servers import camera, website, write_live_playlist
from tests.support import FPS, Recorder, assert_same, scores, street, write_video
from torchtrack import CameraGroup, config
from torchtrack.engine.camera.pipeline import Pipeline
from torchtrack.engine.camera.schedule import Schedule
from torchtrack.engine.engine import Engine
from torchtrack.engine.overload import LoadShedder
from torchtrack.engine.stats import CameraStats, Meter
from torchtrack.io.frames.pictures import Frame
from torchtrack.io.sources import live, streams


def by_colour(image):
    """A quick detector for the synthetic street: people are its saturated shirts."""
    colour = image.numpy().astype(int)
    mask = (np.ptp(colour, axis=0) > 60).astype(np.uint8)
    mask[: len(mask) // 4] = 0
    stats = cv2.connectedComponentsWithStats(mask)[2][1:]
    return [
        [x + w / 2 - 0.45 * h, y - 0.4 * h, x + w / 2 + 0.45 * h, y + 2.1 * h]
        for x, y, w, h, area in stats
        if area > 60
    ]


@pytest.fixture(autouse=True)
def patient_queue(monkeypatch, clip):
    monkeypatch.setattr(live, "MAX_WAIT", 30.0)  # so that a slow machine drops nothing


def watch(group, until):
    results, guard = [], threading.Timer(60, group.stop)
    guard.start()
    for result in group:
        results.append(result)
        if until(results):
            group.stop()
    guard.cancel()
    return results


@pytest.mark.parametrize(("kind", "stall"), [("rtsp", False), ("mpegts", True), ("mjpeg", False)])
@pytest.mark.slow
def test_a_cut_stream_resumes_at_another_size_and_disturbs_no_other(monkeypatch, caplog, kind, stall):
    monkeypatch.setattr(streams, "STALL", 2.0)
    frames, _ = street(seconds=6.0, people=1)
    larger = [cv2.resize(frame, None, fx=2, fy=2) for frame in frames[25:45]]
    with (
        camera(kind, frames[:20], larger, stall=stall) as flaky,
        camera("rtsp" if stall else "mpegts", frames) as steady,
        CameraGroup(detector=by_colour, latency=2) as group,
    ):
        name = group.add(flaky)
        group.add(steady, "steady")
        results = watch(group, lambda _: group.stats()[name].frames >= 38 and group.stats()["steady"].frames >= 58)
    cut, whole = ([r for r in results if r.camera == wanted] for wanted in (name, "steady"))
    assert group.stats()[name].reconnects == 1 and (np.diff([r.time for r in cut]) > 0).all()
    assert float(cut[32].boxes[:, 3].max()) == pytest.approx(2 * float(cut[5].boxes[0, 3]), rel=0.05)
    assert np.diff([r.time for r in whole[1:]]) == pytest.approx(1 / FPS)
    assert {tuple(r.ids.tolist()) for r in whole[5:20]} == {(1,)} and group.stats()["steady"].dropped == 0
    assert "reconnecting" in caplog.text and "hunter2" not in caplog.text + name + str(group.stats())


@pytest.mark.parametrize("kind", ["rtsp", "mpegts"])
def test_a_stream_joined_between_key_frames_starts_at_the_next(kind):
    with camera(kind, street(people=1)[0], late=4) as url, CameraGroup(detector=by_colour, latency=0) as group:
        group.add(url, "yard")
        results = watch(group, lambda results: len(results[-1]) > 0)
    assert any(len(result) == 1 for result in results) and group.stats()["yard"].reconnects == 0


def test_a_wrong_password_is_an_error_that_does_not_repeat_it():
    with camera("rtsp", street()[0][:1]) as url, pytest.raises(torchtrack.InputError, match="Unauthorized") as caught:
        list(torchtrack.track(url.replace("hunter2", "hunter3")))
    assert "hunter" not in repr(caught.value)


def test_a_stream_that_comes_in_segments_is_played_and_not_dropped(tmp_path):
    write_live_playlist(tmp_path / "live.m3u8", street(people=1)[0])
    with website(tmp_path) as url:
        source, arrivals = live.LiveSource(f"{url}/live.m3u8", "", None, None, False, lambda: None), []
        while len(arrivals) < 25 and not source.ended:
            arrivals += [waiting[0]] if (waiting := source.poll() or time.sleep(0.01)) else []
        source.close()
    assert not source.finite and source.dropped == 0 and arrivals[-1] - arrivals[0] > 2


def test_a_recording_that_is_cut_fails_and_is_not_replayed(tmp_path):
    path = write_video(tmp_path / "a.mp4", street()[0], options={"movflags": "faststart"})
    with website(tmp_path, cut=path.stat().st_size * 3 // 4) as url, CameraGroup(detector=by_colour) as group:
        group.add(f"{url}/a.mp4", "a")
        results = watch(group, lambda results: len(results) > 30)
    assert group.stats()["a"].state == "failed" and 0 < len(results) < 30


def test_a_webcam_that_is_unplugged_is_reopened(monkeypatch):
    frames, opened = street(people=1)[0], []

    class Webcam:
        def __init__(self, number):
            self.frames, self.released = iter(frames[10:20]), False
            opened.append(self)

        def get(self, _):
            return 50.0

        def read(self):
            time.sleep(0.02)
            return True, next(self.frames, None)

        def release(self):
            self.released = True

    monkeypatch.setattr(cv2, "VideoCapture", Webcam)
    monkeypatch.setattr(streams, "sys", SimpleNamespace(platform="elsewhere"))
    with CameraGroup([0], detector=by_colour, latency=0) as group:
        results = watch(group, lambda results: len(results) > 10 and len(results[-1]) > 0)
    assert group.stats()["webcam-0"].reconnects >= 1 and opened[0].released and any(map(len, results[10:]))


def test_results_wait_for_no_stalled_stream_and_other_threads_get_their_turn(monkeypatch):
    monkeypatch.setattr(streams, "STALL", 20.0)
    with (
        camera("mjpeg", street(people=1)[0][:15], stall=True) as url,
        CameraGroup([url], detector=by_colour, latency=1) as group,
        ThreadPoolExecutor(1) as pool,
    ):

        def stop_later(results):
            if len(results) == 15:
                seen.append((*group.stats().values(), pool.submit(lambda: time.sleep(0.2) or group.stop())))

        seen = []
        results = watch(group, stop_later)
    [(stats, stopping)] = seen
    assert stats.state == "running" and len(results) == 15 and stopping.exception() is None


def test_a_file_that_waits_for_its_detector_holds_up_no_live_camera(clip):
    going = threading.Event()

    def waits_for_the_other(image):
        assert going.wait(30)
        return by_colour(image)

    with CameraGroup(latency=0) as group:
        group.add(clip.video, "file", detector=waits_for_the_other)
        group.add(clip.video, "live", detector=by_colour, live=True)
        results = watch(group, lambda results: len(results) == 10 and going.set())
    assert {result.camera for result in results[:10]} == {"live"}
    assert_same([r for r in results if r.camera == "file"], torchtrack.track(clip.video, detector=by_colour, latency=0))


def test_live_figures_are_recent_and_people_are_counted_once():
    stats = CameraStats()
    meter = Meter(stats, True, 0.0)
    for second in range(1, 10_001):
        meter.took(second - 0.5)
        ids = torch.tensor([1, 2 + second // 10])
        meter.gave([torchtrack.Result(0, second, ids, ids, ids)], second)
        meter.tick(second, second, second // 2)
    assert (stats.people, stats.fps, stats.detection_rate, stats.delay) == (1002, 1, 0.5, 0.5)
    for second in range(10_001, 10_013):
        meter.tick(second, 10_000, 5_000)
    assert stats.fps == stats.detection_rate == 0
    meter.close()
    assert (stats.fps, stats.detection_rate) == pytest.approx((1, 0.5), rel=0.01)


def test_a_camera_that_never_answers_is_an_error_without_its_password():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(torchtrack.InputError, match="refused") as caught:
            list(torchtrack.track(f"rtsp://viewer:hunter2@127.0.0.1:{unused.getsockname()[1]}/live"))
    assert "hunter2" not in repr(caught.value) and caught.value.__cause__ is None


@pytest.mark.slow
def test_flow_goes_on_while_a_slow_detector_works(tmp_path, caplog):
    frames, truth = street(seconds=6.0, people=2, fps=25)
    frames = [frame.copy() for frame in frames]
    for n, frame in enumerate(frames):
        frame[:16, :16] = n
    asked, progress = [], threading.Condition()

    def slow(image):
        """Answers only once 30 more frames, 1.2 s of video, have become final."""
        asked.append(n := round(float(image[1, :8, :8].float().mean())))
        with progress:
            assert progress.wait_for(lambda: len(results) >= min(n + 5, 125), 30)
        return truth[n][:, 1:]

    results = []
    for result in torchtrack.track(
        write_video(tmp_path / "a.mkv", frames, "ffv1", "bgr0", fps=25), live=True, detector=slow, latency=1
    ):
        with progress:
            results.append(result)
            progress.notify_all()
    assert len(results) == 150 and np.diff(asked)[:2].min() >= 28 and "detecting less often" in caplog.text
    assert scores(results[70:], [truth[0][:0]] * 70 + list(truth[70:]))["recall"] > 80


@pytest.mark.slow
def test_overload_thins_detection_and_then_drops_frames(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(live, "MAX_WAIT", 1.0)
    path = write_video(tmp_path / "a.mp4", street(seconds=4.0, people=2, fps=25)[0], fps=25)
    with CameraGroup([path], live=True, detector=by_colour, latency=0) as group:
        indices = [time.sleep(0.1) or result.index for result in group]
    stats = group.stats()["a"]
    assert stats.dropped > 20 and stats.frames + stats.dropped == 100 and indices == sorted(indices)
    assert caplog.text.index("detecting less often") < caplog.text.index("dropping frames")


@pytest.mark.parametrize(("queue", "overloaded"), [(range(30, 20, -1), False), (range(20, 30), True)])
def test_a_queue_is_overload_only_if_it_does_not_drain(caplog, queue, overloaded):
    tracked, shed_load = Pipeline(Engine("cpu"), config.load(), 25), LoadShedder("yard")
    for n, waiting in enumerate(queue):
        shed_load(tracked, SimpleNamespace(waiting=waiting, dropped=0), n / 5, 0.5 if n else 0)
    assert (tracked.schedule.slowdown > 1) == ("yard: cannot keep up" in caplog.text) == overloaded


@pytest.mark.parametrize(("seconds", "slow"), [(0.001, False), (0.04, True)])
def test_a_busy_detector_is_slow_only_by_the_clock(caplog, seconds, slow):
    tracked = SimpleNamespace(schedule=Schedule(config.load(), 25, 3), detecting=True, scans=0)
    shed_load = LoadShedder("yard")
    for n in range(25):
        shed_load(tracked, SimpleNamespace(waiting=0, dropped=0), n * seconds, 0)
    assert ("detecting less often" in caplog.text) == slow


def test_a_live_camera_has_run_every_kernel_before_it_connects(clip):
    with Recorder() as recorder, CameraGroup([clip.video], live=True, device="cpu"):
        pass
    ops = ("hog_scores", "build_pyramids_into", "find_corners", "track_points", "search")
    assert {f"torchtrack.{op}.default" for op in ops} <= recorder.calls.keys()


def test_a_window_that_only_the_clock_empties_stays_small():
    engine = Engine("cpu")
    tracked = Pipeline(engine, config.load(tracker="imm"), FPS, phase=0.0)
    for n in range(1000):
        engine.take(tracked, Frame(n, n / FPS, None))
        engine.step_alone(tracked)
        engine.flush(tracked, int(n >= 5))
    assert [result.index for result in tracked.final] == list(range(995)) and len(tracked.window.frames) < 200


def test_time_rises_whatever_the_timestamps_do():
    clock = live.Clock()
    stamps = [7.0, 7.1, 7.1, 0.0, 0.1, 9e4, None, 3.0]
    assert [clock(stamp, n / 10, FPS) for n, stamp in enumerate(stamps)] == pytest.approx(np.arange(8) / 10)


def test_live_cameras_stagger_their_detections():
    schedules, load = [Schedule(config.load(detect_hz=1), 25, 4, n * 0.618034 % 1) for n in range(16)], []
    for index in range(100):
        due = [schedule for schedule in schedules if schedule.due(index, index / 25)]
        load.append(len([schedule.ran(index / 25) for schedule in due]))
    assert max(load) <= 2 and sum(load) >= 60
