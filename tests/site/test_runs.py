"""Linked runs, from files to files."""

import csv
import json
from collections import defaultdict

import av
import pytest

from tests.support import TRACKERS, mot_rows, write_rows
from torchtrack import CameraGroup
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.synthetic.site import Avenue

AVENUE = Avenue(cameras=2, seconds=12, headway=4, both_ways=False)
OPTIONS = ["--link", "--calibration", "calibration.json", "--detections", "det.txt", "--detect-every", 2]


@pytest.fixture(scope="module")
def views(tmp_path_factory):
    views = AVENUE.save(tmp_path_factory.mktemp("site"))
    for camera, view in enumerate(views):
        write_rows(view / "det.txt", mot_rows(AVENUE.truth(camera)))
    return views


def site_idf1(cli, views, results):
    return json.loads(cli("eval", views[0].parent, results, "--link", "--json")[1])["IDF1"]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACKERS)
def test_every_tracker_is_linked_and_keeps_its_boxes(cli, views, tmp_path, name):
    for folder, options in (("linked", OPTIONS), ("apart", OPTIONS[1:])):
        assert cli("track", *views, *options, "--tracker", name, "--out", tmp_path / folder)[0] == 0
    linked, apart = (read_annotations(tmp_path / folder / "camera2.txt") for folder in ("linked", "apart"))
    assert (linked.boxes == apart.boxes).all() and site_idf1(cli, views, tmp_path / "linked") > 88


@pytest.mark.slow
def test_the_report_counts_each_person_once_and_the_video_shows_all_views(cli, views, tmp_path):
    gate = 2.5  # both cameras see it
    (tmp_path / "site.toml").write_text(f"[[site.lines]]\nname = 'gate'\npoints = [[{gate}, -2], [{gate}, 2]]\n")
    outputs = ["--report", tmp_path / "report", "--video", tmp_path / "video", "--out", "-"]
    status, out, error = cli("track", *views, *OPTIONS, "--config", tmp_path / "site.toml", *outputs)
    before, after = (AVENUE.places(time)[:, 0] > gate for time in (0, AVENUE.seconds - 0.3))
    seen = {n for camera in range(2) for people in AVENUE.truth(camera) for n in people[:, 0]}
    summary = json.loads((tmp_path / "report/site/summary.json").read_text())
    assert status == 0 and summary["people"] == len(seen) and f"site: {len(seen)} people" in error
    assert summary["lines"]["gate"] == {"right": (after & ~before).sum(), "left": (before & ~after).sum()}
    assert out.count('"event": "crossing", "camera": "site"') == (before != after).sum() > 0

    def table(name):
        return list(csv.DictReader((tmp_path / "report/site" / name).read_text().splitlines()))

    assert {(row["id"], row["seen_by"]) for row in table("paths.csv")} == {
        (str(person["id"]), frame["camera"])
        for frame in map(json.loads, out.splitlines())
        for person in frame.get("people", ())
    }
    for row in table("positions.csv"):
        assert abs(AVENUE.places(float(row["time"])) - [float(row["x"]), float(row["y"])]).sum(1).min() < 0.6
    with av.open(str(tmp_path / "video/site.mp4")) as video:
        assert [frame.width for frame in video.decode(video=0)] == [3 * 480] * 125


def test_a_group_gives_one_position_and_takes_offsets(views, tmp_path):
    (late := tmp_path / "late").mkdir()
    (late / "seqinfo.ini").write_text("[Sequence]\nframeRate=5\nimWidth=480\nimHeight=270\n")
    write_rows(late / "det.txt", mot_rows(list(AVENUE.truth(1))[40::2]))
    cameras = [{"source": views[0]}, {"source": late, "offset": 4, "calibration": AVENUE.calibration(1)}]
    places = defaultdict(list)
    with CameraGroup(cameras=cameras, link=True, calibration="calibration.json", detections="det.txt") as group:
        for result in group:
            for identity, place in zip(result.ids.tolist(), result.ground, strict=True):
                places[identity, round(result.time + 4 * (result.camera == "late"), 1)].append(place)
    twice = [own for own in places.values() if len(own) == 2]
    assert len(twice) > 15 and max((a - b).norm() for a, b in twice) < 1e-4


@pytest.mark.slow
def test_engines_give_the_same_results_as_one(cli, views, tmp_path):
    for engines in (1, 2):
        assert cli("track", *views, *OPTIONS, "--engines", engines, "--out", tmp_path / str(engines))[0] == 0
    assert all(path.read_text() == (tmp_path / "2" / path.name).read_text() for path in (tmp_path / "1").iterdir())


def test_a_camera_that_fails_does_not_hold_up_its_site(cli, views, tmp_path):
    status, _, error = cli("track", *views, tmp_path / "missing.mp4", *OPTIONS, "--out", tmp_path / "out")
    assert status == 1 and "missing" in error and site_idf1(cli, views, tmp_path / "out") > 88


@pytest.mark.parametrize(("name", "people", "most"), [("terrace", 6, 8), ("wildtrack", 313, 344)])
def test_real_sites(cli, data, tmp_path, name, people, most):
    views = sorted((data / "views" / name).iterdir())
    outputs = "--out", tmp_path / "out", "--report", tmp_path / "report"
    assert cli("track", *views, "--link", "--calibration", "calibration.xml", *outputs)[0] == 0
    assert site_idf1(cli, views, tmp_path / "out") > 85
    assert people <= json.loads((tmp_path / "report/site/summary.json").read_text())["people"] <= most
