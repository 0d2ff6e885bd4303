"""Live sources, on servers of our own on loopback. Nothing here depends on how fast the machine is."""

import contextlib
import http.server
import io
import socket
import threading
import time

import av
import cv2
import numpy as np
import pytest

import torchtrack
from tests.support import FPS, scores, street, write_video
from torchtrack import CameraGroup, config
from torchtrack.engine.schedule import Schedule
from torchtrack.io import live


def packets(frames):
    """MPEG-TS, as the bytes to send for each frame."""
    buffer, chunks = io.BytesIO(), []
    with av.open(buffer, "w", "mpegts", options={"flush_packets": "1"}) as container:
        stream = container.add_stream("libx264", FPS, {"tune": "zerolatency", "crf": "18"})
        stream.height, stream.width = frames[0].shape[:2]
        for frame in frames:
            sent = buffer.tell()
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "bgr24")))
            chunks.append(buffer.getvalue()[sent:])
    return chunks


@contextlib.contextmanager
def camera(*sessions, stall=False):
    """Serve each session's frames to one connection, at their own speed, and then cut it or go silent."""
    left, over = [packets(frames) for frames in sessions], threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if left else 503)
            self.end_headers()
            with contextlib.suppress(OSError):
                for chunk in left.pop(0) if left else []:
                    self.wfile.write(chunk)
                    over.wait(1 / FPS)
            over.wait(20 * stall)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://viewer:hunter2@127.0.0.1:{server.server_port}/live"
        finally:
            over.set()
            server.shutdown()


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


@pytest.mark.parametrize("stall", [False, True])
def test_a_cut_stream_resumes_at_another_size_and_disturbs_no_other(monkeypatch, caplog, stall):
    monkeypatch.setattr(live, "STALL", 2.0)
    frames, _ = street(seconds=6.0, people=1)
    larger = [cv2.resize(frame, None, fx=2, fy=2) for frame in frames[25:45]]
    with (
        camera(frames[:20], larger, stall=stall) as flaky,
        camera(frames) as steady,
        CameraGroup(detector=by_colour, latency=0.5) as group,
    ):
        name = group.add(flaky)
        group.add(steady, "steady")
        results = watch(group, lambda _: group.stats()[name].frames >= 38 and group.stats()["steady"].frames >= 58)
    cut, whole = ([r for r in results if r.camera == wanted] for wanted in (name, "steady"))
    assert group.stats()[name].reconnects == 1 and (np.diff([r.time for r in cut]) > 0).all()
    assert float(cut[-2].boxes[:, 3].max()) == pytest.approx(2 * float(cut[5].boxes[0, 3]), rel=0.05)
    assert [r.time for r in whole] == pytest.approx(np.arange(len(whole)) / FPS)
    assert {tuple(r.ids.tolist()) for r in whole[5:20]} == {(1,)} and group.stats()["steady"].dropped == 0
    assert "reconnecting" in caplog.text and "hunter2" not in caplog.text + name + str(group.stats())


def test_a_camera_that_never_answers_is_an_error_without_its_password():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(torchtrack.InputError, match="refused") as caught:
            list(torchtrack.track(f"rtsp://viewer:hunter2@127.0.0.1:{unused.getsockname()[1]}/live"))
    assert "hunter2" not in repr(caught.value) and caught.value.__cause__ is None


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


def test_overload_thins_detection_and_then_drops_frames(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(live, "MAX_WAIT", 1.0)
    path = write_video(tmp_path / "a.mp4", street(seconds=4.0, people=2, fps=25)[0], fps=25)
    with CameraGroup([path], live=True, detector=by_colour, latency=0) as group:
        indices = [time.sleep(0.1) or result.index for result in group]
    stats = group.stats()["a"]
    assert stats.dropped > 20 and stats.frames + stats.dropped == 100 and indices == sorted(indices)
    assert caplog.text.index("detecting less often") < caplog.text.index("dropping frames")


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
