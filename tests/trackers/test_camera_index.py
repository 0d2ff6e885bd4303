"""Passes over many cameras at once, and the pools that they read."""

import gc
import weakref

import numpy as np
import pytest
import torch

from tests.support import person, street
from torchtrack import config
from torchtrack.core.state import pack
from torchtrack.core.table import Pools, Table, drop_before
from torchtrack.detectors.detections import as_detections
from torchtrack.engine.camera.pipeline import Pipeline
from torchtrack.engine.engine import Engine
from torchtrack.io.frames.pictures import ArrayPicture, Frame
from torchtrack.motion.flow.bundles import Bundles, add_bundle
from torchtrack.trackers.mcmc import McmcTracker
from torchtrack_kernels.jit import jit

ROW = np.dtype([("value", "i8")])
STEPS = 60


def wanderers(seed):
    """A camera without pixels, with its own rate, size, crowd, noise and classes. Seed 0 sees nobody."""
    random = np.random.default_rng(seed)
    fps, side, every = 3 + seed % 3, 500 + 100 * seed, 1 + (seed == 2)
    steps = random.normal(0, 2 + seed, (STEPS, 3 * seed, 2)).cumsum(0) / fps
    places = random.uniform(100, side, (3 * seed, 2)) + steps.cumsum(0) + random.normal(0, seed, steps.shape)
    scans = [
        [[*person(*place), k % 2] for k, place in enumerate(own) if random.random() < 0.85 and n % 20 != 10 + seed]
        for n, own in enumerate(places.clip(50, side))
    ]
    inputs = [(None, None if n % every else np.reshape(own, (-1, 6))) for n, own in enumerate(scans)]
    return {"classes": [0, 1][: 1 + seed % 2], "latency": seed // 4}, fps, (side, side), inputs


def walkers(seed):
    """A camera with pixels, and its own size, crowd and rate of detection."""
    size, random = (128 + 32 * seed, 256), np.random.default_rng(seed)
    frames, truth = street(size, STEPS / 10, 2 + seed, seed)
    scans = [people[:, 1:] + random.normal(0, 1, (len(people), 4)) for people in truth]
    inputs = [(ArrayPicture(frame), None if n % (1 + seed % 2) else scans[n]) for n, frame in enumerate(frames)]
    return {"latency": seed // 2}, 10, None, inputs


def run(scenes, mcmc):
    """All that each camera knows in the end. Each joins two steps after the last."""
    engine = Engine("cpu")
    cameras = [Pipeline(engine, config.load(mcmc=mcmc, **own), fps, size=size) for own, fps, size, _ in scenes]
    for step in range(STEPS + 2 * len(scenes)):
        for n, (camera, (_, fps, _, inputs)) in enumerate(zip(cameras, scenes, strict=True)):
            if 0 <= (index := step - 2 * n) < STEPS:
                picture, boxes = inputs[index]
                found = None if boxes is None else as_detections(boxes)
                engine.take(camera, Frame(index, index / fps, picture), found)
        assert not engine.step([camera for camera in cameras if camera.busy])
    return [pack(camera) for camera in cameras]


def leaves(tree, path=""):
    if not isinstance(tree, dict | list):
        return {} if tree is None or isinstance(tree, str) else {path: torch.as_tensor(tree)}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {name: leaf for key, item in items for name, leaf in leaves(item, f"{path}.{key}").items()}


@pytest.fixture
def batches(monkeypatch):
    """The number of cameras in each pass."""
    sizes = {"associate": [], "label": []}
    for name, own in sizes.items():
        stock = getattr(McmcTracker, name)

        def counted(trackers, *more, stock=stock, own=own):
            own.append(len(trackers))
            stock(trackers, *more)

        monkeypatch.setattr(McmcTracker, name, staticmethod(counted))
    return sizes


@pytest.mark.parametrize(("scene", "count", "together"), [(wanderers, 5, 5), (walkers, 3, 3)])
def test_cameras_in_one_pass_know_exactly_what_each_would_alone(batches, scene, count, together):
    scenes, mcmc = [scene(seed) for seed in range(count)], {"window": 2, "memory": 3}
    states = run(scenes, mcmc)
    assert max(batches["associate"]) == together and max(batches["label"]) >= 3
    for own, state in zip(scenes, states, strict=True):
        torch.testing.assert_close(leaves(state), leaves(run([own], mcmc)[0]), rtol=0, atol=0, equal_nan=True)
    for state in states[1:]:
        model = state["tracker"]["model"]
        assert model["passages"]["counts"].any() and model["dynamics"]["information"].any()


def test_tables_of_one_pool_keep_their_rows_as_others_grow_slide_and_leave():
    random, pools = np.random.default_rng(0), Pools()
    tables, expected = [Table(pools[ROW]) for _ in range(5)], [[] for _ in range(5)]
    largest = 0
    for n, action, count in random.integers(0, (5, 40, 30), (2000, 3)):
        if action == 0:
            tables[n], expected[n] = Table(pools[ROW]), []
        elif action % 2 and len(tables[n]) < 100:
            assert not tables[n].append(count)["value"].any()
            expected[n] += random.integers(1, 1000, count).tolist()
            tables[n].rows["value"] = expected[n]
        else:
            tables[n].drop(min(count, len(tables[n])))
            del expected[n][:count]
        assert [pools[ROW].rows[table.start : table.stop]["value"].tolist() for table in tables] == expected
        assert [table.rows["value"].tolist() for table in tables] == expected
        largest = max(largest, len(pools[ROW].rows))
    assert largest < 4 * 5 * 130  # of 15,000 rows added


def test_a_pool_goes_with_its_last_table():
    pools = Pools()
    table = Table(pools[ROW])
    pool = weakref.ref(table.pool)
    assert pools[ROW] is pool()
    del table
    gc.collect()
    assert pool() is None


@jit
def slide(bundles, count, time):
    """Add bundles whose paths and centres hold their numbers, and drop old ones."""
    for _ in range(count):
        bundle = add_bundle(bundles, 0)
        bundle["time"], number = time, bundles.base + len(bundles.rows) - 1
        bundles.paths.rows[bundle["slot"], 0, 0, 0] = bundles.centres.rows[bundle["slot"], 0, 0] = number
    drop_before(bundles, time - 10)


def test_paths_stay_with_their_bundles_as_slots_wrap_and_cameras_join():
    random, pools = np.random.default_rng(0), Pools()
    cameras = [Bundles(pools, 2, 1)]
    for step in range(120):
        if step % 20 == 0:
            cameras.append(Bundles(pools, 2, 1))
        for n, bundles in enumerate(cameras):
            count = int(random.integers(0, 20 + 30 * n))
            bundles.reserve(count)
            slide(bundles, count, step)
        for bundles in cameras:
            rows, paths, centres = bundles.rows, bundles.paths.rows, bundles.centres.rows
            numbers = list(range(bundles.base, bundles.end))
            assert paths[rows["slot"], 0, 0, 0].tolist() == centres[rows["slot"], 0, 0].tolist() == numbers
