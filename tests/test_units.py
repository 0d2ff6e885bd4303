"""Boxes, lines and zones that are not in the frame's pixels."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import torchtrack
from tests.support import FPS, assert_same, follow, street, write_rows
from torchtrack import config
from torchtrack.site.report import SiteTally, as_result

FRAMES, TRUTH = street()
SIDES = np.array([320, 192])
GIVEN = [people[:, 1:] for people in TRUTH]
SHARES = [boxes / np.tile(SIDES, 2) for boxes in GIVEN]


def detected(boxes):
    answers = iter(boxes)
    return torchtrack.track(FRAMES, fps=FPS, detector=lambda _: next(answers), detect_every=1)


def test_boxes_as_shares_are_scaled_by_every_route(clip, tmp_path, caplog):
    expected = follow(GIVEN, FRAMES)
    rows = [[n, -1, x, y, right - x, bottom - y] for n, own in enumerate(SHARES, 1) for x, y, right, bottom in own]
    assert_same(follow(SHARES, FRAMES), expected, 1e-3)
    assert_same(torchtrack.track(FRAMES, fps=FPS, detections=write_rows(tmp_path / "a.txt", rows)), expected, 1e-3)
    assert_same(detected(SHARES), detected(GIVEN), 1e-3)
    assert caplog.text.count("taken as shares of the 320x192 frame") == 3


@pytest.mark.parametrize(
    ("boxes", "frames", "cause"),
    [
        ([[0.2, 0.2, 0.3, 0.7]], None, "the frame's size is unknown"),
        ([[0.6, 0.5, 0.1, 0.4], [0.05, 0.2, 0.1, 0.4]], FRAMES[:5], "are not corners"),
        ([[12.5, 7.2, 13.1, 9.0]], FRAMES[:5], "under 2 pixels tall"),
    ],
)
def test_boxes_that_cannot_be_scaled_are_named_once(caplog, boxes, frames, cause):
    results = follow([boxes] * 5, frames)
    assert caplog.text.count(cause) == 1 and all((result.boxes < 20).all() for result in results)


def test_boxes_for_a_larger_frame_name_this_ones_size():
    with pytest.warns(UserWarning, match="outside the frame of 320x192 pixels"):
        follow([[[900, 500, 980, 700]]] * 5, FRAMES[:5])


def site(tmp_path, scale):
    line, zone = (
        (np.array(own) * scale).tolist() for own in ([[0.5, 1], [0.5, 0]], [[0.3, 0.4], [0.8, 0.4], [0.8, 1], [0.3, 1]])
    )
    ignored = (np.array([[0, 0], [0.2, 0], [0.2, 1], [0, 1]]) * scale).tolist()
    text = (
        f'[[lines]]\nname="door"\npoints={line}\n[[zones]]\nname="queue"\npoints={zone}\n[[ignore]]\npoints={ignored}'
    )
    (tmp_path / "site.toml").write_text(text)
    return tmp_path / "site.toml"


def test_shapes_as_shares_count_as_their_pixels_do(cli, clip, tmp_path):
    def run(scale):
        outputs = "--report", tmp_path, "--out", tmp_path / "a.txt", "--video", tmp_path / "a.mp4"
        error = cli("track", clip.video, "--detections", clip.detections, "--config", site(tmp_path, scale), *outputs)[
            2
        ]
        return error, [(tmp_path / name).read_bytes() for name in ("summary.json", "a.txt", "a.mp4")]

    (quiet, expected), (said, found) = run(SIDES), run(1)
    assert found == expected and json.loads(found[0])["zones"]["queue"]["visits"] > 0 and not quiet
    assert all(f"{name} runs from 0 to 1" in said for name in ("line 'door'", "zone 'queue'", "ignored region 1"))


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[900, 600], [1800, 600], [1800, 1000]], "is outside the 320x192 frame"),
        ([[100, 100], [1800, 100], [1800, 1000]], "reaches far outside"),
        ([[2, 1], [6, 1], [6, 4]], "not in metres"),
    ],
)
def test_shapes_in_other_pixels_or_in_metres_are_named_once(clip, caplog, points, cause):
    for counter in (torchtrack.ZoneCounter(points), torchtrack.LineCounter(*points[::2])):
        for result in clip.tracks:
            counter.update(result)
    clip.track(clip.video, ignore=[{"name": "mirror", "points": points}], end=0.5)
    assert caplog.text.count(cause) == 3 and "ignored region 'mirror'" in caplog.text


def test_a_live_cameras_regions_are_not_checked_against_its_warm_up(caplog):
    frames = [np.zeros((720, 1280, 3), np.uint8)] * 2
    ignore = [{"points": [[900, 500], [1200, 500], [1200, 700]]}]
    assert len(list(torchtrack.track(frames, fps=FPS, live=True, detector=lambda _: [], ignore=ignore))) == 2
    assert "ignored region" not in caplog.text


def test_a_sites_shapes_in_pixels_are_named(caplog):
    zones = [
        {"name": "hall", "points": [[100, 300], [400, 300], [400, 500]]},
        {"name": "door", "points": [[0, 0], [1, 0], [1, 1]]},
    ]
    tally = SiteTally(config.load(site={"zones": zones}).site)
    tally.moment = SimpleNamespace(tick=0, time=0.0, ids=np.array([1]), ground=np.array([[3.0, 4.0]]), cameras=[["a"]])
    for _ in range(2):
        tally.write(as_result(tally.moment, False), None)
    assert caplog.text.count("must be in metres") == 1 and "zone 'hall'" in caplog.text


def test_a_zone_as_shares_of_an_unknown_frame_is_named(caplog):
    zone = torchtrack.ZoneCounter([[0, 0], [1, 0], [1, 1]])
    for result in follow(GIVEN):
        zone.update(result)
    assert caplog.text.count("the frame's size is unknown") == 1
