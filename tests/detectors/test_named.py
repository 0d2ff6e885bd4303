"""Networks by name, from a server on loopback, and the input size that follows the people."""

import hashlib
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import torchtrack
from tests.detectors.test_onnx import BOX, EXPORTS, FRAME, fixed, track
from tests.engine.servers import website
from tests.support import FPS, assert_same, drive, scores, street
from torchtrack import InputError, Tracker
from torchtrack.analytics.evaluation import as_annotations, evaluate
from torchtrack.analytics.truth import read_truth
from torchtrack.core.runtime.onnx_session import Session
from torchtrack.detectors import named
from torchtrack.detectors.detections import Detections
from torchtrack.detectors.onnx.zoom import OVERLAP, Zoom, tiles


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Makes `yolox-nano` a small file in `site`, and gives that folder, the cache, and a way to set its addresses."""
    (site := tmp_path / "site").mkdir()
    content = fixed(site / "good.onnx", EXPORTS["yolox"][0]).read_bytes()
    (site / "corrupt.onnx").write_bytes(content[:-1] + b"?")
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("TORCHTRACK_MODELS", raising=False)

    def at(*urls):
        downloads = tuple(named.Download(url, len(content), hashlib.sha256(content).hexdigest()) for url in urls)
        monkeypatch.setitem(named.NETWORKS, "yolox-nano", named.Network("yolox_nano.onnx", downloads))

    return site, tmp_path / "home/hub/checkpoints", at


def test_a_network_is_downloaded_once_from_the_first_address_that_works(publish, caplog):
    site, cache, at = publish
    with website(site) as url:
        at(f"{url}/gone.onnx", f"{url}/good.onnx")
        assert track("yolox-nano").boxes.tolist() == [pytest.approx(BOX, abs=1.5)]
    assert len(track("yolox-nano")) == 1 and "dropping" not in caplog.text
    assert [path.name for path in cache.glob("*.onnx")] == ["yolox_nano.onnx"]


@pytest.mark.parametrize(
    ("file", "cut", "cause"),
    [("good", 999, "cut short"), ("corrupt", None, "wrong checksum"), ("gone", None, "not found")],
)
def test_a_bad_download_leaves_nothing_and_gives_the_fix(publish, file, cut, cause):
    site, cache, at = publish
    with website(site, cut) as url:
        at(f"{url}/{file}.onnx")
        with pytest.raises(InputError, match=f"{cause}.*{file}.onnx.*TORCHTRACK_MODELS"):
            Tracker(detector="yolox-nano")
    assert not [path for path in cache.iterdir() if path.suffix != ".lock"]


@pytest.mark.parametrize("archive", ["sound", "other", "damaged"])
def test_a_network_is_taken_out_of_its_makers_archive_or_else_from_a_copy(publish, caplog, archive):
    site, cache, _ = publish
    content = (site / "good.onnx").read_bytes()
    with zipfile.ZipFile(site / "all.zip", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("top/pose/end2end.onnx", "another network")
        file.writestr("top/other/end2end.onnx" if archive == "other" else "top/nano/end2end.onnx", content)
    if archive == "damaged":
        (site / "all.zip").write_bytes(b"?" * 999)
    digest = hashlib.sha256(content).hexdigest()
    with website(site) as url, caplog.at_level("INFO", "torchtrack"):
        makers = named.Download(f"{url}/all.zip", (site / "all.zip").stat().st_size, digest, "nano/end2end.onnx")
        path = named.fetch(named.Network("a.onnx", (makers, named.Download(f"{url}/good.onnx", len(content), digest))))
    assert path.read_bytes() == content and ("trying another address" in caplog.text) == (archive != "sound")
    assert [own.name for own in cache.iterdir() if own.suffix != ".lock"] == ["a.onnx"]


def test_every_name_goes_to_its_makers_first():
    makers = ("https://download.openmmlab.com/", "https://github.com/Megvii-BaseDetection/")
    assert all(network.downloads[0].url.startswith(makers) for network in named.NETWORKS.values())


def test_a_damaged_cache_is_fetched_again_and_the_users_folder_comes_first(publish, monkeypatch):
    site, cache, at = publish
    cache.mkdir(parents=True)
    (cache / "yolox_nano.onnx").write_text("damaged")
    with website(site) as url:
        at(f"{url}/good.onnx")
        assert named.fetch(named.NETWORKS["yolox-nano"]).read_bytes() == (site / "good.onnx").read_bytes()
    monkeypatch.setenv("TORCHTRACK_MODELS", str(site))
    own = (site / "good.onnx").rename(site / "yolox_nano.onnx")
    assert named.fetch(named.NETWORKS["yolox-nano"]) == own


@pytest.mark.slow
def test_two_processes_at_once_download_one_copy(publish):
    site, cache, at = publish
    with website(site) as url:
        at(f"{url}/good.onnx")
        code = (
            "import logging; from torchtrack.detectors.named import *; logging.basicConfig(level='INFO');"
            f"print(flush=True); input(); fetch({named.NETWORKS['yolox-nano']!r})"
        )
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        both = [subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) for _ in range(2)]
        for process in both:
            process.stdout.readline()
        for process in both:
            print(file=process.stdin, flush=True)
        said = "".join(process.communicate()[1] for process in both)
    assert [process.returncode for process in both] == [0, 0] and said.count("downloading") == 1
    assert (cache / "yolox_nano.onnx").read_bytes() == (site / "good.onnx").read_bytes()


def test_without_onnxruntime_nothing_is_downloaded(publish, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    publish[2]()
    with pytest.raises(InputError, match="pip install onnxruntime"):
        Tracker(detector="yolox-nano")


def test_a_network_joins_hog(tmp_path):
    frames, truth = street((360, 640), 4.0, 3)
    poster = fixed(tmp_path / "a.onnx", np.float32([[[10, 5, 25, 45, 0.9, 0]]]))
    alone, joined = (drive(Tracker(FPS, detector=name), frames, [None] * 40) for name in ("hog", f"hog+{poster}"))
    assert (
        scores(joined, truth)["recall"] >= scores(alone, truth)["recall"] - 2 and len(joined[20]) == len(alone[20]) + 1
    )
    same = fixed(tmp_path / "b.onnx", EXPORTS["yolox"][0])
    assert len(track(f"{same}+{fixed(tmp_path / 'c.onnx', EXPORTS['yolov5'][0])}", FRAME)) == 1


def people(*heights):
    boxes = [[100.0 * n, 100, 100 * n + 30, 100 + tall] for n, tall in enumerate(heights)]
    return Detections(np.reshape(boxes, (-1, 4)), np.ones(len(heights)))


@pytest.mark.parametrize(
    ("heights", "shrinks", "scale"),
    [
        ([900], False, 1 / 3),
        ([900], True, 0.21),
        ([360], True, 0.27),
        ([250], True, 1 / 3),
        ([900, 900, 900, 900, 200], True, 1 / 3),
        ([100], True, 0.65),
        ([20], False, 1.02),
    ],
)
def test_the_zoom_follows_the_people(heights, shrinks, scale):
    zoom = Zoom(1 / 3, shrinks)
    for _ in range(15):
        zoom.learn(people(*heights))
    assert zoom.scale == pytest.approx(scale, abs=0.01)


def test_a_frame_that_has_shrunk_grows_again_for_someone_small_and_looks_closer_for_nobody():
    zoom, scales = Zoom(1 / 3, shrinks=True), []
    for found in [people(900, 900, 900)] * 120 + [people()] * 10 + [people(900, 900, 200)] * 20:
        zoom.learn(found)
        scales.append(round(zoom.scale, 2))
    assert scales[119] == 0.21 and max(scales[120:130]) == 0.65 and scales[-1] == 0.33


def test_close_people_cost_a_network_fewer_pixels_and_are_tracked_as_well(data, monkeypatch):
    monkeypatch.setenv("TORCHTRACK_MODELS", str(data / "models"))
    folder, each, pixels, hota = data / "sequences/TUD-Stadtmitte", Session.each, [], []

    def counted(session, images):
        pixels[-1] += images.numel()
        return each(session, images)

    monkeypatch.setattr(Session, "each", counted)
    for settings in ({}, {"size": [640, 640]}):
        pixels.append(0)
        results = torchtrack.track(folder, detector="rtmdet", device="cpu", detection=settings)
        hota.append(evaluate(read_truth(folder), as_annotations(results))["HOTA"])
    assert pixels[0] < 0.75 * pixels[1] and hota[0] > hota[1] - 2


@pytest.mark.parametrize("seed", range(10))
def test_every_small_person_in_the_band_is_whole_in_a_tile(seed):
    random = np.random.default_rng(seed)
    height, width = random.integers(300, 1500, 2)
    top = random.integers(0, height - 200)
    boxes = tiles((height, width), (top, bottom := random.integers(top + OVERLAP, height)), (416, 416))
    corners = random.uniform((0, top), (width - OVERLAP, bottom - OVERLAP), (200, 2))[:, None]
    assert ((boxes[:, :2] <= corners + 1) & (corners + OVERLAP - 1 <= boxes[:, 2:])).all(2).any(1).all()
    assert (boxes >= 0).all() and (boxes[:, 2:] <= (width, height)).all()


def test_cameras_that_zoom_differently_equal_their_solo_runs(data, monkeypatch):
    monkeypatch.setenv("TORCHTRACK_MODELS", str(data / "models"))
    folders, options = [data / "crowds/PETS09-S2L2", data / "sequences/PETS09-S2L1"], {"detector": "rtmdet", "end": 4}
    with torchtrack.CameraGroup(folders, device="cpu", **options) as group:
        together = sorted(group, key=lambda result: result.camera, reverse=True)
    assert_same(
        together, [result for folder in folders for result in torchtrack.track(folder, device="cpu", **options)]
    )


def test_tiles_find_people_who_are_small_for_a_fixed_network(data, monkeypatch):
    monkeypatch.setenv("TORCHTRACK_MODELS", str(data / "models"))
    tiled, whole = (
        list(torchtrack.track(data / "crowds/PETS09-S2L2", detector="yolox-nano", end=5, detection=settings))[-5]
        for settings in ({}, {"size": [416, 416]})
    )
    assert len(tiled) > 1.2 * len(whole)
