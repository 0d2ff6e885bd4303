"""Outputs across reruns and changes of resolution, and the division of work over a cluster."""

import itertools
import json
import os
import re
import signal
import traceback
from pathlib import Path
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
import torch

import torchtrack
from tests.engine.servers import website
from tests.support import street, write_video
from torchtrack import InputError, Result, config
from torchtrack.analytics.report import Report
from torchtrack.analytics.tally import Tally
from torchtrack.cli import console
from torchtrack.engine.stats import CameraStats
from torchtrack.io.frames.pictures import ArrayPicture, Frame
from torchtrack.io.outputs.drawing import Annotated
from torchtrack.io.outputs.partial_files import set_aside
from torchtrack.io.outputs.sink import Outbox
from torchtrack.jobs.distributed import placement, ray_pool
from torchtrack.jobs.job import Job, Outputs, check_paths


def test_lines_zones_and_video_keep_their_place_when_the_resolution_changes(tmp_path):
    settings = config.load(
        lines=[{"name": "door", "points": [[200, 190], [200, 0]]}],
        zones=[{"name": "hall", "points": [[180, 100], [320, 100], [320, 190], [180, 190]]}],
    )

    def run(name, zoom):
        folder, backdrop = tmp_path / name, np.full((192, 320, 3), 60, np.uint8)
        sinks = [
            tally := Tally(settings.lines, settings.zones),
            Report(folder, tally, (192, 320), None),
            Annotated(folder / "a.mp4", 10, settings, lambda: False, False, None),
        ]
        outbox = Outbox(sinks, 1)
        for n in range(25):
            scale = zoom if n >= 8 else (1, 1)
            box = torch.tensor([[10.0 * n, 70, 10 * n + 30, 150]]) * torch.tensor(scale * 2)
            outbox.hold(Frame(n, n / 10, ArrayPicture(cv2.resize(backdrop, None, fx=scale[0], fy=scale[1]))))
            outbox.write(Result(n, n / 10, torch.tensor([1]), box, torch.ones(1)))
        outbox.close(True)
        video = [frame.to_ndarray() for frame in av.open(str(folder / "a.mp4")).decode(video=0)]
        return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".mp4"}, video

    (steady, video), (changed, changed_video) = run("steady", (1, 1)), run("changed", (4, 2))
    assert changed == steady and json.loads(steady["summary.json"])["lines"]["door"]["right"] == 1
    np.testing.assert_array_equal(changed_video, video)


def test_a_restart_overwrites_nothing_that_came_from_a_stream(cli, tmp_path):
    write_video(tmp_path / "yard.mkv", street()[0][:10])
    out = tmp_path / "out"
    earlier = ["a.partial.txt", "clips/0001.mp4", "clips/0002.partial.mp4", "report/visits.partial.csv"]
    for name in [*earlier, "clips/mine.mp4"]:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text(name)
    with website(tmp_path) as url:
        options = ["--out", out / "a.txt", "--crops", out / "clips", "--report", out / "report"]
        status, _, error = cli("track", f"{url}/yard.mkv", *options)
    kept = list(out.rglob("*.20??????T??????.*"))
    assert status == 0 and "earlier run" in error and (out / "a.txt").exists() and (out / "clips/mine.mp4").exists()
    assert sorted(path.read_text() for path in kept) == earlier
    assert all((".partial." in path.name) == (".partial." in path.read_text()) for path in kept)


def test_a_camera_that_never_connected_is_named_at_the_end(cli, monkeypatch, tmp_path):
    turns = itertools.count()
    monkeypatch.setattr(console.Interrupts, "is_set", lambda _: next(turns) > 3)
    with website(tmp_path) as url:
        _, _, error = cli("track", f"{url}/door", f"{url}/yard", "--out", tmp_path / "out")
    assert "door: no frame ever arrived" in error and "yard: no frame ever arrived" in error


def test_files_set_aside_in_one_second_do_not_collide(tmp_path):
    for text in "abc":
        (tmp_path / "a.txt").write_text(text)
        os.utime(tmp_path / "a.txt", (1e9, 1e9))
        set_aside([tmp_path / "a.txt"])
    assert [path.read_text() for path in sorted(tmp_path.iterdir())] == list("abc")


def test_one_result_cannot_have_the_name_of_anothers_partial(tmp_path):
    with pytest.raises(InputError, match="two different outputs"):
        check_paths([tmp_path / "a.txt", tmp_path / "a.partial.txt"], [])


def test_a_partial_result_is_scored_with_a_warning(cli, clip, tmp_path):
    (tmp_path / "a.partial.txt").write_bytes(clip.labels.read_bytes())
    status, out, error = cli("eval", clip.labels, tmp_path / "a.partial.txt")
    assert status == 0 and "HOTA 100" in out and "did not finish" in error


def test_a_file_is_not_finished_while_an_output_is_missing(cli, clip, tmp_path):
    command = ["track", clip.video, "--detections", clip.detections, "--out", tmp_path / "a.txt", "--skip-finished"]
    video = ["--video", tmp_path / "a.mp4"]
    skipped = [cli(*command, *extra)[2].split()[1] for extra in ([], [], video, video)]
    assert skipped == ["0", "1", "0", "1"]


@pytest.mark.parametrize("seed", range(20))
def test_all_engines_fit_on_their_nodes_at_once(seed):
    random = np.random.default_rng(seed)
    nodes = [{"CPU": 0}, *({"CPU": random.integers(1, 20), "GPU": random.integers(0, 3)} for _ in range(seed % 4 + 1))]
    engines = placement.engines(nodes, use_gpus=seed % 3 > 0)
    room = [min(n["CPU"] // engines.threads, n.get("GPU", 0) if engines.gpus else 99) for n in nodes]
    assert sum(room) == engines.number >= 1
    assert engines.gpus == (seed % 3 > 0 and any(node.get("GPU") for node in nodes))
    assert placement.room(nodes, engines) == engines.number
    with pytest.raises(InputError, match="no node"):
        placement.engines([{"CPU": 0}], True)


@pytest.mark.parametrize("spec", ["{}", "hog+{}", "torchvision:ssd300_vgg16:{}"])
def test_workers_get_absolute_paths(monkeypatch, tmp_path, spec):
    monkeypatch.chdir(tmp_path)
    for name in ("a.mp4", "mine.json"):
        Path(name).touch()
    Path("hog").mkdir()
    job = ray_pool.absolute(Job("a", "a.mp4", config.load(detector=spec.format("mine.json")), Outputs(Path("a.txt"))))
    assert job.config.detector == spec.format(tmp_path / "mine.json")
    assert (Path(job.source), job.outputs.results) == (tmp_path / "a.mp4", tmp_path / "a.txt")


def test_a_local_ray_neither_takes_over_sigterm_nor_can_make_requests(monkeypatch):
    requests, before, environment = (
        pytest.importorskip("requests"),
        signal.getsignal(signal.SIGTERM),
        os.environ.get("http_proxy"),
    )

    def init(*_, **__):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with pytest.raises(requests.exceptions.InvalidProxyURL):
            requests.get("http://127.0.0.1:9/", timeout=1)

    ray = SimpleNamespace(init=init, nodes=lambda: [{"Alive": True, "Resources": {"CPU": 1}}], remote=id, shutdown=list)
    monkeypatch.setattr(ray_pool, "optional", lambda *_: ray)
    with ray_pool.connected("local", "cpu"):
        assert signal.signal(signal.SIGTERM, before) is before and os.environ.get("http_proxy") == environment


def test_a_terminal_shows_the_slowest_cameras_of_a_wall(monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "160", "LINES": "60"}.items():
        monkeypatch.setenv(name, value)
    wall = {f"door{n}": CameraStats(fps=25.0 * (n != 77), delay=2.5, dropped=1) for n in range(100)}
    with console.progress(set(wall), quiet=False) as show:
        show(wall)
    shown = capsys.readouterr().err
    assert re.search(r"door77 .* 0.0 fps, 0.0 detections/s, 2.5 s delay, 1 dropped", shown)
    assert "70 more cameras, 1750 fps and 70 dropped" in shown


@pytest.mark.parametrize(
    "mistake",
    [
        lambda url: torchtrack.track(Path(url)),
        lambda url: torchtrack.track(url.replace("rtsp://", "")),
        lambda url: torchtrack.track(url.replace("://", "//")),
        lambda url: torchtrack.CameraGroup(cameras=[url]),
        lambda url: torchtrack.CameraGroup().remove(url),
        lambda url: torchtrack.CameraGroup(latency=url),
    ],
)
def test_a_misplaced_url_keeps_its_password_out_of_the_error(mistake):
    with pytest.raises(InputError) as caught:
        mistake("rtsp://viewer:hunter2@127.0.0.1/live")
    printed = "".join(traceback.format_exception(caught.value.with_traceback(None)))
    assert "127.0.0.1" in printed and "hunter2" not in printed
