"""What CUDA, NVDEC and onnxruntime do on a real machine, played by stand-ins."""

import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import av
import numpy as np
import pytest
import torch

import torchtrack
from tests.engine.servers import camera
from tests.engine.stand_in import META, Decoded, Elsewhere, Gpu, Mode, installed
from tests.engine.stand_in_libraries import CUDA, cuda_provider, nvdec_that_declines
from tests.support import street
from torchtrack import config
from torchtrack.core.runtime.device import Device
from torchtrack.core.runtime.onnx_session import Session
from torchtrack.detectors.base import View
from torchtrack.engine.resources import resolve
from torchtrack.io.frames.decoded import Pictures
from torchtrack.io.sources.live import LiveSource
from torchtrack.io.sources.open_source import open_path
from torchtrack.jobs import doctor
from torchtrack.jobs.distributed import process_pool

CPU = torch.device("cpu")


@pytest.fixture
def cards(monkeypatch):
    """cards(*architectures): a machine with these GPUs, and PyTorch's usual build."""

    def install(*architectures, starts=True):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: starts)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(architectures))
        monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda n: divmod(architectures[n], 10))
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_70", "sm_75", "sm_80", "sm_86", "sm_90"])
        monkeypatch.setattr("torchtrack_kernels.toolchain.missing", lambda: None)

    return install


@pytest.mark.parametrize(
    ("architectures", "starts", "cause"),
    [((86, 86), False, "Update the NVIDIA driver"), ((70,), True, "need sm_75"), ((120,), True, "has no code for")],
)
def test_gpus_that_cannot_be_used_are_passed_over_with_the_cause(cards, caplog, architectures, starts, cause):
    cards(*architectures, starts=starts)
    assert process_pool.devices("auto") == ["cpu"] and resolve("auto") == CPU and cause in caplog.text
    for name in ("cuda", "cuda:0"):
        with pytest.raises(torchtrack.InputError, match=cause):
            resolve(name)


def test_an_old_card_for_the_display_leaves_the_work_to_the_others(cards):
    cards(61, 89, 75)
    assert process_pool.devices("auto") == ["cuda:1", "cuda:2"]
    assert [resolve(name).index for name in ("auto", "cuda", "cuda:2")] == [1, 1, 2]
    for name, cause in (("cuda:0", "cuda:0 is sm_61"), ("cuda:3", "sees 3 GPUs")):
        with pytest.raises(torchtrack.InputError, match=cause):
            resolve(name)


@pytest.mark.parametrize("where", ["engine", "reader", "loading"])
def test_no_thread_opens_a_context_on_another_gpu(monkeypatch, clip, where):
    def read():
        with Mode():
            Pictures("", 1)(Decoded(av.VideoFrame.from_ndarray(clip.frames[0], "bgr24").reformat(format="yuv420p")))

    with installed(monkeypatch), ThreadPoolExecutor(1) as reader:
        if where == "engine":
            assert len(list(torchtrack.track(clip.frames[:3], fps=10))) == 3
        elif where == "reader":
            reader.submit(read).result()
        else:
            Device(META).upload(np.ones(3))
    assert Gpu.contexts == {1}


def drain(source, count):
    frames, deadline = [], time.monotonic() + 30
    while len(frames) < count and not source.ended and time.monotonic() < deadline:
        frames += [waiting[1]] if (waiting := source.poll() or time.sleep(0.005)) else []
    source.close()
    return frames


def in_parallel(codec):
    return codec.thread_count > 1 and codec.thread_type.name == "AUTO"


def test_a_file_that_nvdec_declines_gets_threads(monkeypatch, clip, caplog):
    expected = [frame.picture.bgr() for frame in open_path(clip.video, None).frames()]
    opened = nvdec_that_declines(monkeypatch)
    source = open_path(clip.video, None, 1)
    np.testing.assert_array_equal([frame.picture.bgr() for frame in source.frames()], expected)
    assert in_parallel(opened[-1].codec) and caplog.text.count("go through the host") == 1


def test_a_stream_that_nvdec_declines_gets_threads_and_loses_no_frame_when_it_is_cut(monkeypatch):
    monkeypatch.setattr("torchtrack.io.sources.live.MAX_WAIT", 30.0)
    monkeypatch.setattr("torchtrack.io.sources.streams.STALL", 1.0)
    with camera("rtsp", *[street()[0][:10]] * 2, stall=True) as url:
        opened = nvdec_that_declines(monkeypatch)
        frames = drain(source := LiveSource(url, "", None, 1, False, lambda: None), 10)
    assert len(frames) == 10 and source.reconnects == 0 and not opened[1].hardware and in_parallel(opened[1].codec)
    assert np.diff([frame.time for frame in frames[1:]]) == pytest.approx(0.1)


def test_a_dead_camera_is_tried_once_each_time_and_nvdec_is_not_blamed(monkeypatch, caplog):
    monkeypatch.setattr("torchtrack.io.sources.live.BACK_OFF", (0.01, 0.01))
    opened = nvdec_that_declines(monkeypatch)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        drain(source := LiveSource(f"rtsp://127.0.0.1:{deaf.getsockname()[1]}", "", None, 1, False, lambda: None), 1)
    assert [attempt.hardware for attempt in opened] == [True] * 3
    assert "Connection refused" in str(source.error) and "NVDEC" not in caplog.text


@pytest.fixture
def network(tmp_path):
    """network(*nodes, **constants): a file whose graph takes any batch of any size from `image` to `out`."""
    pytest.importorskip("onnxruntime")
    from tests.detectors.test_onnx import node, save

    def make(*nodes, **constants):
        arrays = {name: np.asarray(value) for name, value in constants.items()}
        nodes = [node(kind, inputs.split(), [output], **more) for kind, inputs, output, more in nodes]
        return save(tmp_path / "network.onnx", nodes, arrays, ["out"], ("n", 3, "h", "w"))

    return make


def unrolled(network, exported_with):
    """As Ultralytics' `NMSModel`: only the first images' rows are filled, and a blank image gives zeros."""
    return network(
        ("Shape", "image", "shape", {}),
        ("Slice", "shape zero one", "count", {}),
        ("Slice", "filled zero count", "mask", {}),
        ("Mul", "image mask", "out", {}),
        filled=np.float32(np.arange(64) < exported_with).reshape(-1, 1, 1, 1),
        zero=[0],
        one=[1],
    )


@pytest.mark.parametrize(("exported_with", "largest"), [(1, 1), (4, 4), (6, 4), (64, 8)])
def test_a_network_gets_only_batches_that_it_is_seen_to_fill(monkeypatch, network, exported_with, largest):
    shapes = cuda_provider(monkeypatch)
    session, images = Session(unrolled(network, exported_with), Device(CPU)), torch.rand(7, 3, 4, 4)
    for batch in [0 * images, *[images] * 5]:  # while nobody is in view, a batch proves nothing
        shapes.clear()
        assert torch.equal(torch.cat([own for [own] in session.each(batch)]), batch)
    assert {shape[0] for shape in shapes} == {largest}


@pytest.mark.parametrize(
    ("nodes", "batches"),
    [
        ([("Slice", "image zero one", "out", {})], False),
        ([("Slice", "image zero one", "a", {}), ("Shape", "image", "b", {}), ("Expand", "a b", "out", {})], False),
        ([("Reshape", "image alone", "out", {})], False),
        ([("Relu", "image", "out", {})], True),
    ],
    ids=["answers once", "repeats the first", "fails", "honest"],
)
def test_a_declared_batch_axis_is_not_trusted(monkeypatch, network, nodes, batches):
    shapes = cuda_provider(monkeypatch)
    session = Session(network(*nodes, zero=[0], one=[1], alone=[1, 3, 4, 4]), Device(CPU))
    images = torch.rand(2, 3, 4, 4)
    for _ in range(2):
        assert torch.equal(torch.cat([own for [own] in session.each(images)]), images)
    assert shapes[-1][0] == 1 + batches


def test_the_zoom_shows_a_gpu_one_shape_of_image(monkeypatch, network):
    from torchtrack.detectors.onnx import OnnxDetector

    people = np.float32([[[20 + 40 * n, 100 + 9 * n, 30 + 40 * n, 125 + 9 * n, 0.9, 0] for n in range(8)]])
    path, shapes = network(("Identity", "people", "out", {}), people=people), cuda_provider(monkeypatch)
    detector, zooms = OnnxDetector(path, config.load().detection, Device(CPU)), set()
    for view in (View((720, 1280), detector), View((576, 768), detector)):
        for _ in range(7):
            zooms.add(size := detector.input_size(view))
            detector(torch.zeros((1, 3, *size), dtype=torch.uint8), [view], Device(CPU))
    assert len(zooms) > 3 and {shape[2:] for shape in shapes} == {(640, 640)}


@pytest.mark.parametrize(("listed", "cause"), [([CUDA], "could not load"), ([], "gpu extra")])
def test_a_network_on_the_cpu_says_so_and_prints_nothing(monkeypatch, network, caplog, capsys, listed, cause):
    path = network(("Relu", "image", "out", {}))
    import onnxruntime

    def create(session, providers, *more):
        if len(providers) > 1:  # onnxruntime's own code then falls back
            raise RuntimeError("CUDA failure 35: CUDA driver version is insufficient")
        real(session, providers, *more)

    real = onnxruntime.InferenceSession._create_inference_session
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: listed)
    monkeypatch.setattr(onnxruntime.InferenceSession, "_fallback_providers", ["CPUExecutionProvider"], raising=False)
    monkeypatch.setattr(onnxruntime.InferenceSession, "_create_inference_session", create)
    with installed(monkeypatch):
        [output] = Session(path, Device(META))(Elsewhere(torch.ones(3, 8, 8)))
    assert output.sum() == 192 and cause in caplog.text and not capsys.readouterr().out


def test_doctor_fails_a_gpu_without_cudnn(monkeypatch, cli):
    pytest.importorskip("onnxruntime")
    cuda_provider(monkeypatch, cudnn=False)
    monkeypatch.setattr("torchtrack.jobs.doctor.SIZE", (64, 96))
    monkeypatch.setattr("torchtrack_kernels.selfcheck.check_kernels", lambda _: [])
    status, out, error = cli("doctor", "--no-measure")
    assert status == 1 and "networks  FAILED" in out and "libcudnn" in out and "networks" in error


@pytest.mark.parametrize(("memory", "model"), [(8e9, "dfine-medium"), (24e9, "dfine-xlarge")])
def test_doctor_suggests_a_detector_for_the_machine_and_says_what_it_lacks(monkeypatch, memory, model):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=memory))
    monkeypatch.setitem(sys.modules, "transformers", None)
    advice = doctor.detector(torch.device("cuda", 0))
    assert advice.startswith(f"--detector hf:ustc-community/{model}") and "pip install transformers" in advice
    assert doctor.detector(CPU).startswith("--detector rtmdet")
