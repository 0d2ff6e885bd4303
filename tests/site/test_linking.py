"""A site of synthetic cameras, given their tracks directly."""

import heapq
from dataclasses import replace

import numpy as np
import pytest

from torchtrack import InputError, config
from torchtrack.core.sightings import Sighting
from torchtrack.site.site import Site

LOOKS = abs(np.random.default_rng(0).normal(size=(400, 64))) ** 3


def walk(time, people=6, headway=3.0):
    """People go along x at 1 m/s, each in a lane."""
    return np.column_stack([time - headway * np.arange(people), np.arange(people) % 3 * 1.2])


def film(span, seconds=40, fps=5, phase=0.0, placed=True, looks=None, places=walk, rename=None, shift=0.0):
    """The sightings of a camera that sees x in `span`, each with who is really in it."""
    random = np.random.default_rng(round(span[0] + 99))
    for time in np.arange(phase, seconds, 1 / fps).tolist():
        where = places(time)
        who = np.flatnonzero((where[:, 0] >= span[0]) & (where[:, 0] < span[1]))
        ids = np.array([rename(n, time) if rename else 100 - n for n in who], np.int64)
        ground = where[who] + shift + random.normal(0, 0.1, (len(who), 2)) + (0 if placed else np.nan)
        vectors = looks[who] + abs(random.normal(0, 0.3, (len(who), 64))) if looks is not None else None
        cues = {} if vectors is None else {"colour": vectors / np.linalg.norm(vectors, axis=1, keepdims=True)}
        spread = np.tile(0.02 * np.eye(2), (len(who), 1, 1))
        yield Sighting(time, ids, ground, spread, cues, np.ones(len(who)), np.zeros((len(who), 4))), who


def link(cameras, order=lambda name, sighting: sighting.time, **settings):
    """Each camera's (sighting, truth, verdict), and the site's moments."""
    moments, answers, loaded = [], {name: [] for name in cameras}, config.load(site=settings)
    cameras = {name: list(frames) for name, frames in cameras.items()}
    site = Site(loaded.site, moments.append)
    for name in cameras:
        site.join(name, "file.mp4", loaded)
    streams = [[(name, sighting) for sighting, _ in frames] for name, frames in cameras.items()]
    for name, sighting in heapq.merge(*streams, key=lambda item: order(*item)):
        site.submit(name, sighting)
        answers[name] += site.verdicts(name)
    for name in cameras:
        site.leave(name)
    linked = {n: [(*a, b) for a, b in zip(cameras[n], answers[n] + site.verdicts(n), strict=True)] for n in cameras}
    assert all(len(set(verdict.ids)) == len(verdict.ids) for own in linked.values() for *_, verdict in own)
    return linked, moments


def pairs(linked):
    """Every (person, identity) that was reported."""
    return {pair for own in linked.values() for _, who, verdict in own for pair in zip(who, verdict.ids, strict=True)}


def one_each(linked, people=6):
    return len(pairs(linked)) == len({identity for _, identity in pairs(linked)}) == people


def test_cameras_of_any_rate_and_phase_share_identities_and_positions():
    linked, moments = link(
        {"a": film((0, 10), fps=25), "b": film((6, 16), fps=1, phase=0.3), "c": film((12, 22), fps=7)}
    )
    assert one_each(linked)
    person = {identity: n for n, identity in pairs(linked)}
    errors = [np.hypot(*(xy - walk(m.time)[person[n]])) for m in moments for n, xy in zip(m.ids, m.ground, strict=True)]
    assert np.mean(errors) < 0.2 and max(len(cameras) for m in moments for cameras in m.cameras) == 2


def test_files_get_the_same_answers_in_whatever_order_they_come():
    runs = [link({"a": film((0, 10)), "b": film((6, 16))}, order)[0] for order in (lambda _, s: s.time, lambda n, _: n)]
    for name in "ab":
        for (*_, first), (*_, second) in zip(runs[0][name], runs[1][name], strict=True):
            np.testing.assert_array_equal(first.ids, second.ids)
            np.testing.assert_array_equal(first.ground, second.ground)


def test_a_view_that_kept_people_mends_anothers_break_and_switch():
    def faulty(n, time):
        swapped = {1: 2, 2: 1}.get(n, n) if time > 12.3 else n
        return 50 if n == 0 and time > 7.1 else swapped + 1

    assert one_each(link({"good": film((0, 20)), "bad": film((0, 20), rename=faulty)})[0])


def glimpsing(span, clarity, seconds, place=(5, 9)):
    """A camera that also has track 7, from 10 s on, where nobody is."""
    for sighting, who in film(span):
        if 10 <= sighting.time < 10 + seconds:
            more = {"ids": [7], "ground": [place], "covariance": [0.02 * np.eye(2)], "clarity": [clarity]}
            more["boxes"] = [np.zeros(4)]
            sighting = sighting._replace(**{k: np.concatenate([getattr(sighting, k), v]) for k, v in more.items()})
            who = np.append(who, -1)
        yield sighting, who


@pytest.mark.parametrize(
    ("clarities", "seconds", "delay", "someone"),
    [
        ([0.05], 1, 4, False),
        ([0.9], 0.2, 4, True),
        ([0.0], 6, 4, True),
        ([0.05, 0.05], 1, 4, True),
        ([0.05], 1, 0, True),
    ],
    ids=["glimpse", "clear", "lasting", "two_cameras", "no_hindsight"],
)
def test_only_one_cameras_brief_and_unclear_track_is_nobody(clarities, seconds, delay, someone):
    cameras = {str(n): glimpsing((0, 10), clarity, seconds) for n, clarity in enumerate(clarities)}
    linked, moments = link(cameras, delay=delay)
    assert one_each(linked, 7) and ((-1, 0) not in pairs(linked)) == someone
    assert {n for moment in moments for n in moment.ids} == set(range(1, 7 + someone))


@pytest.mark.parametrize(
    ("other", "seconds", "someone"),
    [((0, 10), 0.2, False), ((0, 10), 6, True), ((4, 10), 0.2, True)],
    ids=["disputed", "lasting", "out_of_its_view"],
)
def test_a_brief_track_is_nobody_where_another_camera_would_have_seen_it(other, seconds, someone):
    linked, _ = link({"a": glimpsing((0, 10), 0.9, seconds, (2.5, 1.9)), "b": film(other)}, delay=4)
    assert one_each(linked, 7) and ((-1, 0) not in pairs(linked)) == someone


@pytest.mark.parametrize("placed", [True, False])
def test_cameras_that_do_not_overlap_are_linked_by_appearance(placed):
    assert one_each(link({n: film((x, x + 6), 50, placed=placed, looks=LOOKS) for n, x in (("a", 0), ("b", 14))})[0])


@pytest.mark.parametrize(("others", "people"), [(0, 3), (3, 6)], ids=["the same people", "other people"])
def test_views_are_found_to_overlap_though_people_look_only_a_little_alike_in_them(others, people):
    def standing(_):
        return walk(9.0, 3)

    tinted = LOOKS[others : others + 3] + 1.75 * np.roll(LOOKS[others : others + 3], 1, 1)
    views = {"a": LOOKS, "b": tinted}
    _, moments = link({n: film((0, 10), 90, placed=False, looks=own, places=standing) for n, own in views.items()})
    assert len(moments[10].ids) > 3 and len(moments[-2].ids) == people


def test_without_evidence_or_among_twins_people_get_new_identities():
    for looks in (None, LOOKS[[0] * 6]):
        linked, _ = link({n: film((x, x + 6), 50, placed=False, looks=looks) for n, x in (("a", 0), ("b", 20))})
        assert len(pairs(linked)) == len({identity for _, identity in pairs(linked)})  # no two people share one


def test_travel_times_are_learned_and_then_tell_lookalikes_apart():
    looks = LOOKS[[*range(30), 30, 31, 30, 31, 30, 31]]

    def places(time):
        return walk(time, 36, 8.0)

    cameras = {n: film((x, x + 4), 320, 2, placed=False, looks=looks, places=places) for n, x in (("a", 0), ("b", 30))}
    linked, _ = link(cameras)
    found = pairs(linked)
    identities = {name: dict(pairs({name: linked[name]})) for name in linked}
    assert len(found) <= 40 and all(identities["a"][n] == identities["b"][n] for n in range(32))


def test_a_live_camera_that_drops_out_holds_nobody_up_and_rejoins():
    now, settings = [0.0], config.load(latency=1, site={"delay": 1})
    site, answered = Site(settings.site, clock=lambda: now[0]), {"a": [], "b": []}
    for name in answered:
        site.join(name, "rtsp://camera", settings)
    steady = list(film((0, 30)))
    patchy = [
        frame for frame in film((0, 30), rename=lambda n, time: n + 1 + 50 * (time > 20)) if not 10 < frame[0].time < 20
    ]
    for name, (sighting, _) in heapq.merge(
        *([(n, f) for f in own] for n, own in (("a", steady), ("b", patchy))), key=lambda x: x[1][0].time
    ):
        now[0] = sighting.time
        site.submit(name, sighting)
        answered[name] += site.verdicts(name)
        assert name == "b" or sighting.time - len(answered["a"]) / 5 < 3.6
    now[0] += 10  # both fall silent, and the clock alone brings the rest
    linked = {
        n: [(*a, b) for a, b in zip(own, answered[n] + site.verdicts(n), strict=True)]
        for n, own in (("a", steady), ("b", patchy))
    }
    assert one_each(linked)


def test_a_file_that_starts_in_the_past_is_answered_and_warned_of(caplog):
    settings = config.load()
    site = Site(settings.site)
    site.join("a", "a.mp4", settings)
    for sighting, _ in film((0, 10), 20):
        site.submit("a", sighting)
        site.verdicts("a")
    site.join("late", "b.mp4", settings)
    site.submit("late", next(film((0, 10)))[0])
    assert len(site.verdicts("late")[0].ids) == 1 and "give it an offset" in caplog.text
    with pytest.raises(InputError, match="no clock in common"):
        site.join("stream", "rtsp://camera", replace(settings, live=True))


@pytest.mark.parametrize(("shift", "warned"), [(0.0, False), (np.array([0, 4.8]), False), (np.array([4.5, 0]), True)])
def test_calibrations_that_disagree_are_named(caplog, shift, warned):
    """Cameras that are side by side do not disagree."""

    def sparse(time):
        return walk(time, 6, 9.0) * (1, 0)

    link({"door": film((0, 20), 70, places=sparse), "yard": film((0, 20), 70, places=sparse, shift=shift)})
    assert ("door and yard see the same ground" in caplog.text) == warned


def test_memory_is_flat():
    def endless(time):
        return np.column_stack([(time + 4 * np.arange(4)) % 16, np.arange(4.0)])

    def lap(n, time):
        return 1 + n + 4 * int((time + 4 * n) // 16)

    settings, sizes = config.load(site={"memory": 20}), []
    site = Site(settings.site)
    site.join("a", "a.mp4", settings)
    for sighting, _ in film((0, 10), 600, 2, places=endless, rename=lap):
        site.submit("a", sighting)
        site.verdicts("a")
        sizes.append(len(site.people._known) + len(site._cameras["a"].tracks) + len(site._linker.window))
    assert site.people.issued > 140 and max(sizes[800:]) <= max(sizes[:400]) + 1
