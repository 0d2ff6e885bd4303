"""What detectors make of gates: HOG's regions, a network's mosaics, and the rationing of both."""

import itertools
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch

from torchtrack.core import gates as coverage
from torchtrack.core.gates import GATE, PAST_GATE
from torchtrack.core.window import OBSERVATION
from torchtrack.detectors.base import View
from torchtrack.detectors.detections import Detections
from torchtrack.detectors.hog.model import load_model
from torchtrack.detectors.hog.search import Search, ladder
from torchtrack.detectors.mosaics import canvas, packing
from torchtrack.detectors.rationing import SHARE, ration
from torchtrack.geometry.boxes import from_shapes, overlaps, to_shapes
from torchtrack_kernels.hog import hog_scores
from torchtrack_kernels.scene.layout import SOURCE, TARGET

SIZE = (540, 960)
SHAPES = packing.shapes_for((544, 960), 32)


def gates_at(people, need=1.0):
    """One on each x, y and height."""
    return np.array([((x, y, np.log(h), np.log(0.4 * h)), (0.2 * h, 0.1 * h, 0.2), need) for x, y, h in people], GATE)


def scattered(seed, most=12):
    random = np.random.default_rng(seed)
    return gates_at(random.uniform((-10, -10, 40), (970, 550, 300), (random.integers(1, most), 3)))


def viewing(gates):
    view = View(SIZE, None)
    view.gates = gates
    return view


@pytest.mark.parametrize("seed", range(4))
def test_hog_scores_each_window_of_a_gate_once_and_as_a_search_does(seed):
    model, gates = load_model("hog"), scattered(seed)
    image = torch.from_numpy(np.random.default_rng(seed).integers(0, 256, (1, 3, *SIZE), np.uint8))
    whole = Search.over(model, SIZE, ladder(100, 400, 1.2))
    found = []
    for search in (whole, whole.within(gates)):
        scores = hog_scores(image, torch.from_numpy(search.regions), torch.from_numpy(model.weights), model.bias)
        found.append(dict(zip(map(tuple, search.boxes(np.arange(len(scores))).tolist()), scores.tolist(), strict=True)))
        assert len(found[-1]) == len(scores)
    boxes = np.array(list(found[0]))
    wanted = (abs(to_shapes(boxes)[:, None, :3] - gates["shape"][:, :3]) <= gates["slack"]).all(2).any(1)
    assert wanted.any() and set(map(tuple, boxes[wanted].tolist())) <= found[1].keys() < found[0].keys()
    assert list(found[1].values()) == pytest.approx([found[0][box] for box in found[1]], abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_a_mosaic_shows_everyone_whole_and_no_crop_on_another(seed):
    view = viewing(scattered(seed, 40))
    canvases = packing.plan(view, SIZE, SHAPES, 10**7)
    sources = []
    for own in canvases:
        assert own.size in SHAPES
        cover = np.zeros((own.size[0] + 1, own.size[1] + 1), int)
        for left, top, wide, tall, x, y, across, down in own.crops[:, SOURCE:].tolist():
            assert min(left, top, x, y) >= 0 and left + wide <= SIZE[1] and top + tall <= SIZE[0]
            assert x + across <= own.size[1] and y + down <= own.size[0]
            cover[y : y + down + 1, x : x + across + 1] += 1
            sources.append((left, top, left + wide, top + tall))
        assert cover.max() == 1
    people = from_shapes(view.gates["shape"]).clip(0, SIZE[::-1] * 2)
    assert ((people[:, None] - sources) * (1, 1, -1, -1) >= 0).all(2).any(1).all()


def test_neighbours_share_a_crop_and_small_people_are_enlarged():
    gates = gates_at([(200, 300, 200), (240, 300, 200), (800, 100, 55)])
    [own] = packing.plan(viewing(gates), SIZE, SHAPES, 544 * 960)
    assert sorted((own.crops[:, TARGET + 3] / own.crops[:, SOURCE + 3]).round(1)) == [1, 1.7]


def test_a_tile_leaves_a_box_near_its_edge_to_the_next_tile():
    tile = canvas.Canvas.of((200, 200), (0, 0, 200, 200), (200, 200))
    found = Detections(np.array([[150.0, 10, 198, 110], [1, 10, 40, 110], [100, 10, 196, 110]]), np.ones(3))
    assert tile.place(found, SIZE).boxes[:, 0].tolist() == [1, 100]


def test_boxes_come_back_in_the_frame_once_each_and_not_if_they_are_cut():
    crops = [[0, 0, 100, 50, 200, 400, 0, 0, 50, 100], [0, 0, 0, 100, 200, 200, 60, 0, 100, 100]]
    own = canvas.Canvas((128, 192), np.array(crops, np.int32))
    boxes = {
        "whole": [5, 25, 20, 50],
        "the same in the next crop": [120, 25, 150, 75],
        "at the frame's edge": [60, 10, 80, 90],
        "cut at the right": [35, 10, 49.5, 90],
        "cut at the top": [100, 0.5, 110, 50],
        "across both": [30, 10, 100, 90],
    }
    found = canvas.read([own], [Detections(np.array(list(boxes.values()), float), np.linspace(0.9, 0.4, 6))], SIZE)
    assert found.boxes == pytest.approx(np.array([[120, 150, 180, 250], [0, 120, 40, 280]]))


def test_a_box_that_is_painted_on_a_frame_is_found_there_through_a_mosaic():
    image, person = torch.zeros((1, 3, *SIZE), dtype=torch.uint8), np.array([[400.0, 100, 480, 330]])
    image[..., 100:330, 400:480] = 255
    canvases = packing.plan(viewing(gates_at([(450, 210, 220), (100, 400, 90)])), SIZE, SHAPES, 544 * 960)
    [batch] = canvas.paste(image, [canvases], list(map(torch.from_numpy, canvas.tables([canvases])))).values()
    places = (batch[0, 0] > 127).nonzero().flip(1).numpy()
    seen = Detections(np.r_[places.min(0), places.max(0) + 1][None].astype(float), np.ones(1))
    assert overlaps(canvas.read(canvases, [seen], SIZE).boxes, person) > 0.95


@pytest.mark.parametrize(
    ("count", "need", "kept", "room"),
    [
        (0, 1, 0, 2),
        (5, 1, 5, 2),
        (30, 1, 30, 1),
        (80, 1, 45, 0.8),
        (80, np.inf, 80, 0.8),
        (130, 1, 60, 0.6),
        (170, 1, None, 0.6),
    ],
    ids=["nobody", "a few", "some", "too many", "too many that are all required", "a crowd", "a dense crowd"],
)
def test_rationing(count, need, kept, room):
    view = viewing(gates_at([(n, 0, 100) for n in range(count)], need))
    parts = ration(view, lambda gates, room: [SimpleNamespace(pixels=round(100 * room))] * len(gates), 10_000)
    if kept is None:
        assert parts is None and view.gates is None and view.work == 1
    else:
        assert [part.pixels for part in parts] == [round(100 * room)] * kept
        assert view.gates["shape"][:, 0].tolist() == list(range(kept)) and view.work == pytest.approx(kept * room / 100)
        assert view.work <= SHARE or np.isinf(need)


@numba.njit
def looked_at(gates, scan, place):
    return coverage.looked_at(gates, scan, place)


@numba.njit
def misses(gates, earlier, later):
    return coverage.misses(gates, earlier, later)


def test_only_a_scan_that_looked_there_is_a_miss():
    gates = np.zeros(4, PAST_GATE)
    gates["scan"], gates["shape"][:, 0], gates["slack"] = [2, 2, 3, 5], [90, 20, 90, 0], (5, 1, 1)
    gates["slack"][3] = -1  # scan 5 looked nowhere, and scans 1, 4 and 6 were searches
    assert [looked_at(gates, scan, (20.0, 0.0, 0.0)) for scan in range(1, 7)] == [1, 1, 0, 1, 0, 1]
    walk = np.zeros(7, OBSERVATION)
    walk["scan"], walk["body"][:, 0] = np.arange(7), 10 * np.arange(7)
    for first, last in itertools.combinations(range(7), 2):
        assert misses(gates, walk[first], walk[last]) == len({1, 2, 4} & set(range(first + 1, last)))
        assert misses(gates[:0], walk[first], walk[last]) == last - first - 1
