"""A stream that is left running: rotation, resuming, standard output, metrics and a full disk."""

import contextlib
import errno
import itertools
import json
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from datetime import datetime
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
import torch

import torchtrack
from tests.engine.servers import camera
from tests.support import mot_rows, street, write_rows
from torchtrack import InputError, Result, config
from torchtrack.analytics.tally import Tally
from torchtrack.cli import console
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.outputs import pipe, rotation
from torchtrack.io.outputs.partial_files import LineFile, stamped
from torchtrack.io.outputs.writers import ResultFile
from torchtrack.io.sources import streams
from torchtrack.io.sources.locations import is_stream
from torchtrack.jobs.checkpoints import Ledger

FRAMES, TRUTH = street(seconds=4.0)
DOOR = "[[lines]]\nname = 'door'\npoints = [[160, 190], [160, 0]]\n"


def result(index, utc=None, x=10.0, identity=1):
    return Result(
        index, index / 10, torch.tensor([identity]), torch.tensor([[x, 0, x + 9, 30]]), torch.ones(1), utc=utc
    )


@pytest.fixture
def watch(cli, monkeypatch, tmp_path):
    """Track one session of a stream, which is then stopped as by a signal. `meanwhile` is called just before that."""
    (tmp_path / "door.toml").write_text(DOOR)
    given = write_rows(tmp_path / "det.txt", mot_rows(TRUTH))

    def run(*options, kind="mpegts", meanwhile=lambda: None):
        def progress(live, quiet):
            return contextlib.nullcontext(lambda running: look(*running.values()))

        def look(stats=None):
            if (stats and stats.frames >= 36 and not seen) or time.monotonic() > deadline:
                seen.append(meanwhile())

        seen, deadline = [], time.monotonic() + 100
        monkeypatch.setattr("torchtrack.cli.tracking.progress", progress)
        monkeypatch.setattr(console.Interrupts, "is_set", lambda _: bool(seen))
        with camera(kind, FRAMES, stall=True) as url:
            (tmp_path / "wall.toml").write_text(f"{DOOR}[[cameras]]\nname = 'yard \"1\"'\nsource = '{url}'\n")
            status, out, error = cli(
                "track", "--config", tmp_path / "wall.toml", "--detections", given, "--latency", 0.5, *options
            )
        assert status == 0, error
        return out, error, seen[0]

    return run


@pytest.mark.slow
def test_rotation_and_a_restart_lose_and_repeat_nothing(watch, tmp_path):
    out = tmp_path / "out"
    options = ["--out", out, "--format", "jsonl", "--video", out, "--report", out, "--rotate", "1s"]
    runs = []
    for _ in range(2):
        watch(*options)
        records = [json.loads(line) for path in sorted(out.glob("*.jsonl")) for line in path.read_text().splitlines()]
        runs.append(records[sum(map(len, runs)) :])
    for run in runs:
        assert len(run) >= 36 and np.diff([frame["frame"] for frame in run]).tolist() == [1] * (len(run) - 1)
    assert runs[1][0]["frame"] > runs[0][-1]["frame"] and runs[1][0]["time"] > runs[0][-1]["time"]
    first, second = ({person["id"] for frame in run for person in frame["people"]} for run in runs)
    assert len(first) == len(second) == 3 and min(second) > max(first) and not list(out.rglob("*.partial.*"))
    assert all(len({json.loads(line)["utc"][:19] for line in path.open()}) == 1 for path in out.glob("*.jsonl"))
    assert sum(len(list(av.open(str(path)).decode(video=0))) for path in out.glob("*.mp4")) == len(records)

    totals = [sum(json.loads(path.read_text())["lines"]["door"].values()) for path in sorted(out.glob("*/summary.*"))]
    rows = sum(len(path.read_text().splitlines()) - 1 for path in out.glob("*/crossings.*"))
    assert totals == sorted(totals) and totals[-1] == rows >= 4


@pytest.mark.slow
def test_a_damaged_state_is_set_aside(watch, tmp_path):
    options = ["--out", tmp_path / "out", "--state", tmp_path / "state"]
    watch(*options)
    files = sorted((tmp_path / "state").iterdir())
    assert len(files) == 2
    for path in files:
        path.write_bytes(path.read_bytes()[:-20])
    _, error, _ = watch(*options)
    assert error.count("cannot be used") == 2 and len(list((tmp_path / "state").iterdir())) == 4


def test_a_ledger_is_ahead_of_whatever_was_published_before_a_kill(tmp_path):
    lines = config.load(lines=[{"name": "door", "points": [[50, 40], [50, 0]]}]).lines
    ledger = Ledger(tmp_path / "a.json", tally := Tally(lines, ()))
    for n in range(0, 4000, 7):
        for sink in (tally, ledger):
            sink.write(result(n, time.time() + n / 10, x=n % 100, identity=1 + n // 100 * 70), None)
        after = Ledger(tmp_path / "a.json", resumed := Tally(lines, ()))
        index, seconds = after.origin(10)
        assert (
            index > n
            and seconds > n / 10
            and after.identity >= 1 + n // 100 * 70
            and resumed.totals() == tally.totals()
        )
    assert tally.totals()["lines"]["door"]["right"] == 40


@pytest.mark.parametrize("period", [None, 3600])
def test_a_full_disk_stops_one_output_until_there_is_room(tmp_path, monkeypatch, caplog, period):
    def write(file, lines):
        if full and file._path.suffix == ".txt":
            raise InputError("cannot write: No space left on device") from OSError(errno.ENOSPC, "full")
        really_write(file, lines)

    full, really_write = False, LineFile.write
    monkeypatch.setattr(LineFile, "write", write)
    monkeypatch.setattr(rotation, "RETRY", 0)
    monkeypatch.setattr(rotation, "_has_room", lambda _: not full)
    paths = [tmp_path / "a.txt", tmp_path / "a.csv"]
    sinks = [
        rotation.Rotating(lambda stamp, path=path: ResultFile(stamped(path, stamp)), [path], period) for path in paths
    ]
    for n in range(30):
        full = 10 <= n < 20
        for sink in sinks:
            sink.write(result(n, 1e9 + n), None)
    for sink in sinks:
        sink.close(True)
    frames = {s: sorted(n for p in tmp_path.glob(f"*.{s}") for n in read_annotations(p).frames) for s in ("txt", "csv")}
    assert frames == {"txt": [*range(10), *range(20, 30)], "csv": list(range(30))}
    assert caplog.text.count("stops until there is room") == caplog.text.count("writing resumes") == 1


def test_standard_output_has_results_and_events_and_prometheus_reads_the_metrics(watch, tmp_path):
    parser = pytest.importorskip("prometheus_client.parser")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def scrape():
        return (
            urllib.request.build_opener(urllib.request.ProxyHandler({}))
            .open(f"http://127.0.0.1:{port}/metrics")
            .read()
            .decode()
        )

    out, error, text = watch("--out", "-", "--metrics", port, meanwhile=scrape)
    records = list(map(json.loads, out.splitlines()))
    crossings = [record for record in records if record.get("event") == "crossing"]
    assert len(records) - len(crossings) >= 36 and len(crossings) >= 2 and "line door" in error
    assert all(abs(datetime.fromisoformat(record["utc"]).timestamp() - time.time()) < 60 for record in records)
    (tmp_path / "saved.jsonl").write_text(out)
    assert len(read_annotations(tmp_path / "saved.jsonl").ids) == sum(len(r.get("people", ())) for r in records)

    samples = [sample for family in parser.text_string_to_metric_families(text) for sample in family.samples]
    values = {sample.name: sample.value for sample in samples if sample.labels.get("camera") == 'yard "1"'}
    names = "dropped_frames_total reconnections_total people_in_view delay_seconds detection_rate_hertz crossings_total"
    assert values.keys() >= {f"torchtrack_{name}" for name in names.split()} and "hunter2" not in text
    assert values["torchtrack_frames_total"] >= 36 and 0 <= values["torchtrack_last_frame_age_seconds"] < 30


def test_a_camera_that_refuses_tcp_is_read_over_udp(watch):
    out, _, _ = watch("--out", "-", kind="rtsp-udp")
    assert out.count('"people"') >= 36


@pytest.mark.slow
def test_a_closed_pipe_ends_the_run_cleanly(tmp_path):
    given = write_rows(tmp_path / "det.txt", mot_rows(TRUTH * 500))
    command = [sys.executable, "-m", "torchtrack", "track", "--detections", given, "--fps", "10", "--out", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert json.loads(process.stdout.readline())["frame"] == 1
        process.stdout.close()
        error = process.stderr.read()
    assert process.returncode == 0 and "Error" not in error and "20000 frames" not in error


def test_a_slow_reader_holds_files_up_and_costs_live_cameras_their_frames_first(monkeypatch, caplog):
    reading, taken = threading.Event(), []
    monkeypatch.setattr(pipe, "MOST", 100)
    monkeypatch.setattr(pipe.Pipe, "_write", lambda _, line: reading.wait() and taken.append(line))
    output = pipe.Pipe(lambda: None)
    for n in range(1000):
        output.put("frame\n", 1)
        if n % 100 == 0:
            output.put("event\n", 2)
    assert output.full and caplog.text.count("not being read") == 1
    reading.set()
    output.close(lambda: False)
    assert len(taken) < 40 and taken.count("event\n") == 10 and not output.full


def test_frame_numbers_of_a_years_stream_are_read_scored_and_tracked(cli, tmp_path):
    rows = mot_rows(TRUTH, identities=True)
    small = write_rows(tmp_path / "small.txt", rows)
    large = write_rows(tmp_path / "large.txt", [[row[0] + 3 * 10**8, *row[1:]] for row in rows])
    scores = []
    for path in (small, large):
        assert cli("track", "--detections", path, "--fps", 10, "--out", tmp_path / "a.csv")[0] == 0
        scores.append(json.loads(cli("eval", path, tmp_path / "a.csv", "--json")[1]))
    assert scores[1] == pytest.approx(scores[0], abs=0.5) and scores[0]["MOTA"] > 90


@pytest.mark.parametrize(
    ("text", "seconds"), [("1h", 3600), ("1h30m", 5400), ("90", 90), ("1:00:00", 3600), ("1 D", 86400)]
)
def test_lengths_of_time(text, seconds):
    assert config.load(rotate=text).rotate == seconds


@pytest.mark.parametrize(
    ("text", "address"), [(9100, ("127.0.0.1", 9100)), ("0.0.0.0:1", ("0.0.0.0", 1)), ("[::1]:80", ("::1", 80))]
)
def test_metrics_are_on_loopback_unless_a_host_is_given(text, address):
    assert config.load(metrics=text).metrics == address


@pytest.mark.parametrize("options", [{"rotate": "1 week"}, {"rotate": 0}, {"metrics": "host"}, {"metrics": 70000}])
def test_bad_service_settings_are_refused(options):
    with pytest.raises(InputError, match=r"rotate|time|metrics"):
        torchtrack.CameraGroup(**options)


def test_a_webcam_is_found_by_name_and_by_link(tmp_path, monkeypatch):
    for number, name in ((0, "Integrated Camera"), (2, "HD Pro Webcam C920"), (3, "HD Pro Webcam C920")):
        (tmp_path / f"video{number}").mkdir()
        (tmp_path / f"video{number}" / "name").write_text(name + "\n")
    (tmp_path / "door").symlink_to("/dev/video7")
    monkeypatch.setattr(streams, "_V4L", tmp_path)
    assert streams.webcam_number("webcam:c920") == 2
    with pytest.raises(InputError, match="Integrated Camera"):
        streams.webcam_number("webcam:cam")
    monkeypatch.setattr(streams, "sys", SimpleNamespace(platform="elsewhere"))
    assert is_stream(str(tmp_path / "door")) and streams.webcam_number(tmp_path / "door") == 7


@pytest.mark.parametrize("reported", [0, -1, 1, 1000, float("nan")])
def test_a_webcams_rate_is_measured_if_its_back_end_does_not_know_it(monkeypatch, reported):
    clock = itertools.count()

    def capture(number, backend=None):
        return SimpleNamespace(
            isOpened=lambda: backend == cv2.CAP_DSHOW,
            get=lambda _: reported,
            read=lambda: (True, FRAMES[0]),
            release=list,
        )

    monkeypatch.setattr(cv2, "VideoCapture", capture)
    monkeypatch.setattr(streams, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(streams, "time", SimpleNamespace(monotonic=lambda: next(clock) / 15))
    assert streams.open_webcam(0, None).fps == pytest.approx(15)
