"""Local scans from end to end: where they look, what they cost, and what the tracker makes of them."""

import copy
import functools

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchtrack
from tests.engine.stand_in import Gpu, installed
from tests.support import TRACKERS, assert_same, drive, identities, scores, street
from torchtrack import CameraGroup, Tracker, config
from torchtrack.detectors.rationing import SHARE
from torchtrack.engine import engine
from torchtrack.engine.camera.schedule import Schedule
from torchtrack.engine.warm_up import warm_up
from torchtrack.io.synthetic.street import Street, draw_person

SIZE, FPS = (360, 640), 15
BACKDROP = Street(SIZE).backdrop(np.random.default_rng(0))
MOSAICS = {"detection": {"mosaics": True}}


def scene(seconds, *people):
    """Frames with each of `people`: a function from the time to their feet's x and y, or to None."""
    frames = [BACKDROP.copy() for _ in range(round(seconds * FPS))]
    for n, frame in enumerate(frames):
        for feet in filter(None, (person(n / FPS) for person in people)):
            draw_person(frame, *feet, 110, np.sin(feet[0] / 14), [30, 30, 140])
    return frames


def walker(start, x=60, y=300, speed=60):
    return lambda time: (x + speed * (time - start), y) if start <= time else None


def dark_things(image):
    """A detector for any size of image."""
    places = ndimage.find_objects(ndimage.label(ndimage.binary_closing(image[1].numpy() < 105, iterations=2))[0])
    return [[x.start, y.start, x.stop, y.stop, 0.9] for y, x in places if y.stop - y.start > 30]


@pytest.fixture
def scans(monkeypatch):
    """Gets every scan that reaches a tracker."""
    seen, judge = [], engine.judge
    monkeypatch.setattr(engine, "judge", lambda own, more: seen.extend(more) or judge(own, more))
    return seen


def local(scans):
    return [scan for scan in scans if scan.gates is not None]


def pattern(fps=30, gates=True, prefer=True, phase=0.0, work=0.1, **options):
    """Two seconds: S for a search, l for a local scan and r for a recheck. The last two each take this `work`."""
    schedule, marks = Schedule(config.load(**options), fps, 3.0, phase, gates, prefer), {}
    for n in range(2 * fps):
        if schedule.due(n, n / fps):
            schedule.ran(n / fps)
            marks[n] = "S" if schedule.searches(n / fps) else "l"
        elif schedule.rechecks((n - 1) / fps, n / fps):
            marks[n] = "r"
        if n in marks:
            schedule.spent(1.0 if marks[n] == "S" else work)
    return "".join(marks.values())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "SllSll"),
        ({"fps": 7}, "SllSllS"),
        ({"fps": 1}, "SS"),
        ({"search_hz": 3}, "SSSSSS"),
        ({"search_hz": 5}, "S" * 10),
        ({"search_hz": 2}, "SlSlSlSl"),
        ({"search_hz": 0.5}, "Slllll"),
        ({"detect_hz": 3}, "SSSSSS"),
        ({"detect_every": 10}, "SSSSSS"),
        ({"detect_every": 6, "search_hz": 1}, "SllllSllll"),
        ({"detect_hz": 2, "search_hz": 1}, "SlSl"),
        ({"prefer": False}, "SSSSSS"),
        ({"prefer": False, "search_hz": 1}, "SllSll"),
        ({"gates": False}, "SSSSSS"),
        ({"gates": False, "search_hz": 1}, "SS"),
        ({"phase": 0.4}, "SlSllS"),
        ({"latency": 0}, "SlrlrSrlrlr"),
        ({"latency": 0, "work": 0.25}, "SlrlSlrl"),
        ({"latency": 0, "work": 0.36}, "SllSll"),
        ({"latency": 0, "fps": 3}, "SllSll"),
        ({"latency": 0, "search_hz": 3}, "SSSSSS"),
        ({"latency": 0, "search_hz": 1, "detect_hz": 3}, "SllSll"),
        ({"latency": 0, "search_hz": 1, "prefer": False}, "SllSll"),
        ({"latency": 0.5}, "SllSll"),
    ],
    ids=str,
)
def test_which_scans_are_searches(options, expected, caplog):
    assert pattern(**options) == expected and not caplog.text


def test_a_schedule_that_cannot_be_kept_says_so(caplog):
    assert pattern(detect_hz=1, search_hz=3) == "SS" and "each is a search" in caplog.text
    assert pattern(gates=False, detect_hz=3, search_hz=1) == "SS" and "whole frames only" in caplog.text
    assert "l" not in pattern(detect_budget=3) and "l" in pattern(detect_budget=3, search_hz=0.5)


@pytest.mark.parametrize("detector", ["hog", "hog+head", dark_things])
def test_local_scans_track_as_well_for_less(detector, scans):
    frames, truth = street(SIZE, 6.0, 3, fps=FPS)
    whole, default = (
        scores(torchtrack.track(frames, fps=FPS, detector=detector, search_hz=rate, **MOSAICS), truth)
        for rate in (3, None)
    )
    assert default["HOTA"] > max(whole["HOTA"] - 3, 50) and default["switches"] <= whole["switches"]
    assert len(local(scans)) == 12 and 0 < max(scan.work for scan in local(scans)) < 0.4


@pytest.mark.parametrize("tracker", TRACKERS[1:])
def test_the_other_trackers_get_local_scans_only_on_request(tracker, scans):
    frames, truth = street(SIZE, 6.0, 3, fps=FPS)
    whole = scores(torchtrack.track(frames, fps=FPS, tracker=tracker), truth)
    assert not local(scans)
    asked = scores(torchtrack.track(frames, fps=FPS, tracker=tracker, search_hz=1), truth)
    assert len(local(scans)) == 12 and asked["MOTA"] > whole["MOTA"] - 10


def test_a_callable_gets_whole_frames_unless_it_opts_in():
    def sizes(**options):
        seen = []
        drive(Tracker(FPS, detector=lambda image: seen.append(image.shape[1:]) or dark_things(image), **options), *run)
        return seen

    run = scene(2, walker(0)), [None] * 2 * FPS
    assert sizes() == [SIZE] * 6 and sizes(search_hz=1) == [SIZE] * 2
    assert [size == SIZE for size in sizes(**MOSAICS)] == [True, False, False] * 2


@pytest.mark.parametrize("latency", [5, 0])
def test_an_empty_scene_costs_a_third(latency):
    def work(**options):
        with CameraGroup([[BACKDROP] * 6 * FPS], fps=FPS, latency=latency, **options) as group:
            assert not identities(group)
        return next(iter(group.stats().values())).detector_work

    assert work(search_hz=3) == pytest.approx(3 / FPS) and work() == pytest.approx(1 / FPS)


@pytest.mark.parametrize("start", [2.05, 2.4, 2.75])
@pytest.mark.parametrize(("latency", "late"), [(5, 0.4), (0, 1.4)])
def test_someone_who_appears_mid_picture_is_soon_reported(start, latency, late):
    results = torchtrack.track(scene(5, walker(start, 280)), fps=FPS, detector="hog", latency=latency)
    times = [result.time for result in results if len(result)]
    assert start - 0.4 < times[0] <= start + late and len(times) >= (5 - times[0]) * FPS - 1


def test_change_draws_a_look_long_before_the_next_search(scans):
    results = torchtrack.track(scene(5, walker(1.1, 280)), fps=FPS, detector="hog", search_hz=0.1)
    assert min(result.time for result in results if len(result)) < 1.5
    assert [scan.time for scan in scans if scan.gates is None] == [0]


def test_a_network_that_looks_closer_sees_no_change_in_a_still_scene(scans, monkeypatch, tmp_path):
    pytest.importorskip("onnxruntime")
    from tests.detectors.test_onnx import fixed
    from torchtrack.detectors.onnx import zoom

    monkeypatch.setattr(zoom, "_SURVEY", 2)  # every other search
    blind = fixed(tmp_path / "a.onnx", [[[20, 20, 50, 100, 0.01, 0]]], shape=("n", 3, "h", "w"))
    frame = np.full((720, 1280, 3), 128, np.uint8)
    frame[200:500, 600:680] = np.random.default_rng(0).integers(0, 256, (300, 80, 1))  # each zoom blurs it otherwise
    list(torchtrack.track([frame] * 3 * FPS, fps=FPS, detector=blind))
    assert [len(scan.gates) for scan in local(scans)] == [0] * 6


def test_an_entrance_is_learned_and_watched(scans):
    people = [walker(start, 380) for start in np.arange(0.9, 18, 2)]
    list(torchtrack.track(scene(20, *people), fps=FPS, detector=dark_things, **MOSAICS))
    early, late = ([gate for gate in scan.gates if not gate["need"]] for scan in (local(scans)[4], local(scans)[-1]))
    assert not early and 1 <= len(late) <= 2  # the door may straddle two cells
    assert (abs(late[0]["shape"][:3] - (400, 245, np.log(110))) < (40, 30, 0.25)).all()


def test_a_false_box_does_not_live_by_being_looked_for(scans):
    def fooled(image):
        """It sees a poster in the first search, and after that only in a crop."""
        calls.append(image.shape[1:])
        return dark_things(image) if len(calls) == 1 or calls[-1] != SIZE else []

    calls, options = [], {"detection": {"mosaics": True, "foreground": False}}
    frames = scene(7, lambda _: (300, 300))
    for n, frame in enumerate(frames):
        frame[:8, :8] = 130 + 120 * (n % 2)  # a light blinks, so that the view is not at rest
    results = list(torchtrack.track(frames, fps=FPS, detector=fooled, **options))
    assert len(results[FPS]) == 1 and not any(len(scan.gates) for scan in local(scans) if scan.time > 3)
    assert not identities(results[4 * FPS :])


def test_someone_who_keeps_still_in_a_view_at_rest_is_shown_and_left_to_the_searches(scans):
    results = list(torchtrack.track(scene(6, lambda _: (300, 300)), fps=FPS, detector="hog"))
    assert all(result.ids.tolist() == [1] for result in results)
    assert [scan.work > 0 for scan in local(scans)] == [True] * 2 + [False] * 10


def test_someone_who_walks_is_kept_although_only_crops_show_them():
    def short_sighted(image):
        calls.append(image.shape[1:])
        return dark_things(image) if len(calls) == 1 or calls[-1] != SIZE else []

    calls = []
    results = list(torchtrack.track(scene(7, walker(0)), fps=FPS, detector=short_sighted, **MOSAICS))
    assert all(result.ids.tolist() == [1] for result in results[: 6 * FPS])


def test_only_those_in_doubt_are_rechecked_and_only_without_hindsight(scans):
    frames = scene(8, walker(0, 40, speed=25), walker(4, 560, speed=-25))
    list(torchtrack.track(frames, fps=FPS, detector=dark_things, **MOSAICS))
    assert not any(scan.recheck for scan in scans)
    scheduled = [scan.time for scan in scans]
    scans.clear()
    results = list(torchtrack.track(frames, fps=FPS, detector=dark_things, latency=0, **MOSAICS))
    assert [scan.time for scan in scans if not scan.recheck] == scheduled and len(identities(results)) == 2
    later = [scan for scan in scans if scan.recheck and scan.time > 2]  # by when the first is well known
    assert later and all(4 < scan.time < 5.5 and scan.gates["shape"][:, 0].min() > 450 for scan in later)


def test_a_recheck_leaves_the_interval_by_which_evidence_is_weighed(scans, monkeypatch):
    intervals, count = [], engine.count_scan
    monkeypatch.setattr(engine, "count_scan", lambda windows: count(windows) or intervals.append(windows[0].interval))
    list(torchtrack.track(street(SIZE, 4.0, 3, fps=FPS)[0], fps=FPS, detector="hog", latency=0))
    assert any(scan.recheck for scan in scans) and intervals[1:] == pytest.approx([1 / 3] * (len(scans) - 1))


@pytest.mark.parametrize("seed", range(5))
def test_rechecks_spend_only_what_local_scans_leave(seed):
    rng, schedule = np.random.default_rng(seed), Schedule(config.load(latency=0), 30, 3.0, 0.0, True, True)
    total = rechecks = 0
    for n in range(60 * 30):
        if schedule.due(n, n / 30):
            schedule.ran(n / 30)
            work = 1.0 if schedule.searches(n / 30) else rng.uniform(0, SHARE)
        elif schedule.rechecks((n - 1) / 30, n / 30):
            work, rechecks = rng.choice([rng.uniform(0, SHARE), 1.0]), rechecks + 1  # in a crowd it is a search
        else:
            continue
        schedule.spent(work)
        total += work
    assert rechecks > 20 and total <= 60 * (1 + 2 * SHARE) + 1


def test_a_scan_that_looked_elsewhere_is_no_miss(monkeypatch):
    """All local scans are blind. Told so, the tracker shows the person throughout; misled, it loses them between."""

    def shown(slack):
        def blind(view, *_):
            view.gates["slack"] = slack
            return []

        monkeypatch.setattr("torchtrack.detectors.mosaics.packing.plan", blind)
        options = {"latency": 0, "output": {"live_coast": 0}, **MOSAICS}
        results = list(torchtrack.track(scene(6, walker(0)), fps=FPS, detector=dark_things, **options))
        return np.mean([len(result) for result in results[2 * FPS :]])

    assert shown(-1) == 1 and shown(1e9) < 0.4


@pytest.mark.parametrize(("fps", "latency"), [(15, 5), (15, 0), (7, 5), (2.5, 1)])
def test_a_batch_a_restored_run_and_a_stand_in_equal_a_solo_run(monkeypatch, fps, latency):
    footage = [street(size, 4.0, 3, seed, fps)[0] for seed, size in enumerate([(192, 320), (192, 320), (200, 240)])]
    run = functools.partial(dict, fps=fps, detector="hog", latency=latency)
    solo = [list(torchtrack.track(frames, **run())) for frames in footage]
    with installed(monkeypatch), CameraGroup(**run()) as group:
        for name, frames in zip("abc", footage, strict=True):
            group.add(frames, name)
        together = list(group)
    assert not Gpu.faults
    for name, expected in zip("abc", solo, strict=True):
        assert_same([result for result in together if result.camera == name], expected)
    tracker = Tracker(**run())
    for frame in footage[0]:
        tracker.update(frame)
        tracker = copy.deepcopy(tracker)
    assert_same(tracker.flush(), solo[0])


def test_a_networks_launches_do_not_grow_with_cameras(monkeypatch, tmp_path):
    pytest.importorskip("onnxruntime")
    from tests.detectors.test_gates import gates_at
    from tests.detectors.test_onnx import node, save
    from tests.support import Recorder
    from torchtrack.core.runtime.device import Device
    from torchtrack.core.runtime.onnx_session import Session
    from torchtrack.detectors.base import View
    from torchtrack.detectors.onnx import OnnxDetector

    people = np.float32([[[20, 20, 50, 100, 0.9, 0]]])
    path = save(
        tmp_path / "a.onnx", [node("Identity", ["people"], ["out"])], {"people": people}, ["out"], ("n", 3, "h", "w")
    )
    device = Device(torch.device("cpu"))
    detector = OnnxDetector(path, config.load().detection, device)
    monkeypatch.setattr(Session, "each", lambda _, images: [[people]] * len(images))

    def launches(cameras):
        views = [View(SIZE, detector, local=True) for _ in range(cameras)]
        for n, view in enumerate(views[1:]):
            view.gates = gates_at([(100 + 9 * n, 200, 100), (500, 150, 90)])
        images = torch.zeros((cameras, 3, *SIZE), dtype=torch.uint8)
        with Recorder() as recorder:
            assert len(detector(images, views, device)) == cameras
        return recorder.calls

    assert launches(2) == launches(7) and launches(7)["torchtrack.paste_crops.default"] == 2


def test_a_live_cameras_warm_up_makes_a_local_scan_too(scans):
    settings, resources = config.load(detector="hog"), engine.Engine("cpu")
    warm_up(resources, settings, resources.models(settings))
    assert local(scans) and any(scan.gates is None for scan in scans)
