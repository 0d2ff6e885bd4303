from collections import Counter, defaultdict

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchtrack
from tests.support import FPS, TRACKERS, assert_same, scores, street, write_video
from torchtrack import CameraGroup, config
from torchtrack.detectors.base import as_detections
from torchtrack.engine.camera import Camera
from torchtrack.engine.engine import Engine
from torchtrack.io.pictures import ArrayPicture, Frame


def by_camera(results):
    found = defaultdict(list)
    for result in results:
        found[result.camera].append(result)
    return found


@pytest.mark.parametrize(
    "options", [{}, {"detect_budget": 2, "latency": 0.4}, {"tracker": "mht", "detector": "background"}], ids=str
)
def test_mixed_files_equal_their_solo_runs(mixed_files, options):
    mixed_files = mixed_files[::3] if options else mixed_files
    with CameraGroup(mixed_files, device="cpu", **options) as group:
        together = by_camera(group)
    assert {stats.state for stats in group.stats().values()} == {"finished"}
    solo = [result for path in mixed_files for result in torchtrack.track(path, device="cpu", **options)]
    assert_same([result for path in mixed_files for result in together[path.stem]], solo)


def test_cameras_with_their_own_settings_join_and_leave(clip):
    with CameraGroup(detections=clip.detections, detect_every=3, latency=0.5) as group:
        waiting, results = list(TRACKERS), []
        group.add(clip.video, "leaver")
        for result in group:
            results.append(result)
            if waiting:
                group.add(clip.video, waiting[-1], tracker=waiting.pop())
            if (result.camera, result.index) == ("leaver", 10):
                group.remove("leaver")
    found = by_camera(results)
    assert (
        group.stats()["leaver"].state == "stopped" and 10 < len(found["leaver"]) == group.stats()["leaver"].frames < 30
    )
    for name in TRACKERS:
        assert_same(found[name], clip.track(clip.video, tracker=name, latency=0.5))


def test_one_failing_camera_stops_no_other(clip, tmp_path, caplog):
    dark = write_video(tmp_path / "dark.mp4", [*clip.frames[:10], *(0 * frame for frame in clip.frames[10:])])

    def detector(image):
        if image.max() < 9:
            raise RuntimeError("too dark")
        return [[50, 50, 80, 130]]

    with CameraGroup([dark, clip.video], detector=detector) as group:
        found = by_camera(group)
    assert_same(found["clean"], torchtrack.track(clip.video, detector=detector))
    assert group.stats()["dark"].error == "too dark" and len(found["dark"]) >= 10 and "dark failed" in caplog.text
    with pytest.raises(RuntimeError, match="too dark"):
        list(torchtrack.track(dark, detector=detector))


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls[str(function)] += 1
        return function(*args, **kwargs or {})


def launches(cameras):
    engine, settings = Engine("cpu"), config.load(detector="hog", latency=99)
    group = [Camera(engine, settings, FPS, "", None, None) for _ in range(cameras)]
    for camera in group:
        camera._thread = None  # the recorder sees only its own thread
    with Recorder() as recorder:
        for n, frame in enumerate(street()[0][:12]):
            assert not engine.run({camera: camera.step(Frame(n, n / FPS, ArrayPicture(frame))) for camera in group})
    return recorder.calls


def test_launches_do_not_grow_with_cameras():
    launches(1)  # builds the colour table
    one, six = launches(1), launches(6)
    assert one == six and {f"torchtrack.{op}.default" for op in ("hog_scores", "track_points", "sample")} <= one.keys()


@pytest.mark.cuda
@pytest.mark.parametrize("name", TRACKERS)
def test_the_whole_pipeline_on_a_gpu(tmp_path, name):
    frames, truth = street((360, 640), 6.0, 4)
    path = write_video(tmp_path / "street.mp4", frames)
    on_cpu, on_gpu = (
        scores(torchtrack.track(path, tracker=name, device=device), truth)["MOTA"] for device in ("cpu", "cuda")
    )
    assert on_gpu > max(on_cpu - 5, 50)


class Elsewhere(torch.Tensor):
    """Stands in for a CUDA tensor: it computes on the CPU, refuses host tensors, and counts every wait."""

    waits = Counter()  # noqa: RUF012

    @staticmethod
    def __new__(cls, values):
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device="meta"
        )
        tensor.values = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Device.__torch_dispatch__(None, function, types, args, kwargs)


class Device(TorchDispatchMode):
    """Makes `meta` behave as a second device that holds real values."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        from torch.utils._pytree import tree_leaves, tree_map_only

        kwargs, name = dict(kwargs or {}), function.__name__.partition(".")[0]
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(isinstance(tensor, Elsewhere) for tensor in tensors)
        assert not there or all(isinstance(t, Elsewhere) or not t.dim() for t in tensors), f"{function} mixes devices"
        target = kwargs["device"].type == "meta" if kwargs.get("device") else there
        if there and (
            not target
            or name in ("_local_scalar_dense", "nonzero", "masked_select", "equal", "unique", "index", "index_put_")
        ):
            Elsewhere.waits[name] += 1
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        result = function(
            *tree_map_only(Elsewhere, lambda t: t.values, args), **tree_map_only(Elsewhere, lambda t: t.values, kwargs)
        )
        return (
            args[0]
            if function._schema.is_mutable
            else tree_map_only(torch.Tensor, Elsewhere, result)
            if target
            else result
        )


@pytest.mark.parametrize("detector", [None, "hog", "background"])
def test_the_device_path_mixes_no_devices_and_reads_back_little(monkeypatch, detector):
    frames, truth = street(seconds=6.0, people=2)

    def run(engine):
        camera, waits = Camera(engine, config.load(detect_every=5, detector=detector), FPS, "", None, None), []
        camera._thread, camera._head_start = None, 0
        for n, frame in enumerate(frames):
            Elsewhere.waits.clear()
            engine.run_alone(
                camera.step(
                    Frame(n, n / FPS, ArrayPicture(frame)), None if detector else as_detections(truth[n][:, 1:])
                )
            )
            waits.append(dict(Elsewhere.waits))
        engine.run_alone(camera.finish())
        return camera.final, waits

    expected, _ = run(Engine("cpu"))
    monkeypatch.setattr("torchtrack.engine.engine.resolve", lambda _: torch.device("meta"))
    with Device():
        found, waits = run(Engine("cuda"))
    assert_same(found, expected)
    assert all(wait == {"_to_copy": 1} for n, wait in enumerate(waits) if n % 5)  # flow's points
    # A detection adds the sampler's answer, and on the detector's own stream its output and the histograms.
    assert np.max([sum(wait.values()) for wait in waits]) == (4 if detector else 3)
