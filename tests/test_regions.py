import cv2
import numpy as np
import pytest
import torch

from tests.support import person
from torchtrack import LineCounter, Result, ZoneCounter
from torchtrack.geometry.regions import Polygon


def walk(places):
    return [
        Result(n, n / 10, torch.tensor([1]), torch.tensor([person(x, y)[:4]]), torch.ones(1), size=(240, 480))
        for n, (x, y) in enumerate(places)
    ]


@pytest.mark.parametrize("seed", range(5))
def test_depth_is_opencvs(seed):
    random = np.random.default_rng(seed)
    corners, points = random.uniform(0, 100, (3 + seed, 2)).astype(np.float32), random.uniform(-20, 120, (200, 2))
    expected = [cv2.pointPolygonTest(corners, tuple(point), True) for point in points]
    np.testing.assert_allclose(Polygon(corners).depth(points, None), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("ends", "places", "count"),
    [
        ([(240, 239), (240, 100)], [(200, 280), (280, 280)], 1),
        ([(200, 100), (240, 240)], [(200, 280), (300, 280)], 1),
        ([(240, 225), (240, 100)], [(200, 280), (280, 280)], 0),
        ([(240, 240), (240, 100)], [(200, 50), (280, 50)], 0),
        ([(0, 150), (200, 150)], [(-8, 100), (-8, 200)], 1),
    ],
)
def test_a_line_that_reaches_the_edge_goes_on(ends, places, count):
    line = LineCounter(*ends)
    assert sum(len(line.update(result)) for result in walk(places)) == count


@pytest.mark.parametrize(("bottom", "y", "visits"), [(240, 280, 1), (239, 239, 1), (240, 240, 1), (225, 280, 0)])
def test_a_zone_that_reaches_the_edge_goes_on(bottom, y, visits):
    zone = ZoneCounter([(100, 150), (200, 150), (200, bottom), (100, bottom)])
    found = [visit for result in walk((x, y) for x in range(52, 260, 10)) for visit in zone.update(result)]
    assert [visit.dwell for visit in found] == pytest.approx([0.9] * visits)


@pytest.mark.parametrize("step", [2, 37])
def test_a_zone_thinner_than_its_margin_or_a_step_counts(step):
    zone = ZoneCounter([(100, 50), (104, 50), (124, 200), (120, 200)])
    assert sum(len(zone.update(result)) for result in walk((x, 150) for x in range(20, 220, step))) == 1
