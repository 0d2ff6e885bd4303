"""The CUDA path: on a GPU if there is one, and on a stand-in for one that runs anywhere."""

import threading

import av
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchtrack
from tests.support import FPS, TRACKERS, assert_same, scores, street, write_video
from torchtrack import config
from torchtrack.core import device
from torchtrack.detectors.detections import as_detections
from torchtrack.engine.detector_thread import DetectorThread
from torchtrack.engine.pipeline import Pipeline
from torchtrack.engine.resources import Resources
from torchtrack.io.open_source import open_path
from torchtrack.io.pictures import ArrayPicture, Frame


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
    """Stands in for a CUDA tensor: it computes on the CPU, refuses host tensors, and notes each wait by thread."""

    waits = []  # noqa: RUF012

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
        kwargs, name = dict(kwargs or {}), function.__name__.partition(".")[0]
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(isinstance(tensor, Elsewhere) for tensor in tensors)
        assert not there or all(isinstance(t, Elsewhere) or not t.dim() for t in tensors), f"{function} mixes devices"
        target = kwargs["device"].type == "meta" if kwargs.get("device") else there
        if there and (
            not target
            or name in ("_local_scalar_dense", "nonzero", "masked_select", "equal", "unique", "index", "index_put_")
        ):
            Elsewhere.waits.append((threading.current_thread().name, name))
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


def on_the_stand_in(monkeypatch, run):
    original = DetectorThread._run

    def in_mode(*args):
        with Device():
            original(*args)

    monkeypatch.setattr(DetectorThread, "_run", in_mode)  # a mode holds for one thread
    monkeypatch.setattr("torchtrack.engine.resources.resolve", lambda _: torch.device("meta"))
    with Device():
        return run()


@pytest.mark.parametrize("detector", [None, "hog", "background"])
def test_a_step_mixes_no_devices_and_reads_back_once(monkeypatch, detector):
    """Three cameras, of two sizes and two trackers, that detect on different frames."""
    footage = [street(size, 3.0, 2) for size in [(192, 320), (192, 320), (200, 240)]]
    options = [
        {"detect_every": 5, "latency": 2},
        {"detect_budget": 1, "latency": 2},
        {"tracker": "imm", "detect_hz": 1},
    ]

    def run():
        engine, waits = Resources("cpu"), []
        cameras = [Pipeline(engine, config.load(detector=detector, **own), FPS) for own in options]
        for n in range(30):
            start, steps = len(Elsewhere.waits), {}
            for camera, (frames, truth) in zip(cameras, footage, strict=True):
                given = None if detector else as_detections(truth[n][:, 1:])
                steps[camera] = camera.step(Frame(n, n / FPS, ArrayPicture(frames[n])), given)
            assert not engine.run(steps)
            waits.append([op for thread, op in Elsewhere.waits[start:] if "detector" not in thread])
        for camera in cameras:
            engine.run_alone(camera.finish())
        return [result for camera in cameras for result in camera.final], waits, sum(c.window.scans for c in cameras)

    expected, _, _ = run()
    Elsewhere.waits.clear()
    found, waits, scans = on_the_stand_in(monkeypatch, run)
    assert_same(found, expected)
    assert waits[1:] == [["_to_copy"]] * 29 and len(waits[0]) <= 1
    # A detector reads back its own output and then the histograms, once for each batch, on its own thread.
    aside = [op for thread, op in Elsewhere.waits if "detector" in thread]
    assert set(aside) <= {"_to_copy"} and len(aside) <= 2 * scans * bool(detector)


def test_copies_of_any_type_and_layout_share_one_copy():
    random = torch.Generator().manual_seed(0)
    values = 100 * torch.rand(3, 5, generator=random)
    tensors = [values.byte()[0], values.T, values.long()[:, ::2], values > 50, values[:0], values.half(), values[0, 0]]
    with Device():
        door = device.Device(torch.device("meta"))
        copies = [door.start_download(Elsewhere(tensor)) for tensor in tensors]
        Elsewhere.waits.clear()
        arrays = [copy.result() for copy in copies]
    assert len(Elsewhere.waits) == 1 and all(array.flags.aligned for array in arrays)
    for array, tensor in zip(arrays, tensors, strict=True):
        np.testing.assert_array_equal(array, tensor.numpy(), strict=True)


def test_decoding_falls_back_to_software(clip, monkeypatch):
    """Whether there is no such GPU, or its decoder opens and then gives nothing."""

    def pixels(gpu):
        return [frame.picture.bgr() for frame in open_path(clip.video, None, gpu).frames()]

    expected, really_open = pixels(None), av.open
    np.testing.assert_array_equal(pixels(99), expected)

    def spent(*args, hwaccel=None, **options):
        container = really_open(*args, **options)
        if hwaccel:
            list(container.demux())
        return container

    monkeypatch.setattr(av, "open", spent)
    np.testing.assert_array_equal(pixels(0), expected)
