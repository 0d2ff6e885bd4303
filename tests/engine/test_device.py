"""The CUDA path: on a GPU if there is one, and on a stand-in for one that runs anywhere."""

import av
import numpy as np
import pytest
import torch

import torchtrack
from tests.engine.stand_in import META, Decoded, Elsewhere, Gpu, Stream, installed
from tests.engine.stand_in_libraries import nvdec_that_declines
from tests.support import FPS, TRACKERS, assert_same, scores, step, street, write_video
from torchtrack import config
from torchtrack.core.runtime import device, gpus
from torchtrack.detectors.detections import as_detections
from torchtrack.detectors.hog.detector import HogDetector
from torchtrack.engine.camera.pipeline import Pipeline
from torchtrack.engine.camera.schedule import Schedule
from torchtrack.engine.engine import Engine
from torchtrack.io.frames import nvdec
from torchtrack.io.frames.decoded import Pictures
from torchtrack.io.frames.pictures import ArrayPicture, Frame
from torchtrack.io.sources.open_source import open_path
from torchtrack.motion.flow import camera as flow
from torchtrack.motion.flow import follow
from torchtrack.motion.flow.pyramids import Arena, Ring
from torchtrack_kernels import scene, toolchain
from torchtrack_kernels.flow.layout import STEPS


@pytest.mark.cuda
@pytest.mark.parametrize("name", TRACKERS)
def test_the_whole_pipeline_on_a_gpu(tmp_path, name):
    frames, truth = street((360, 640), 6.0, 4)
    path = write_video(tmp_path / "street.mp4", frames)
    on_cpu, on_gpu = (
        scores(torchtrack.track(path, tracker=name, device=device), truth)["MOTA"] for device in ("cpu", "cuda")
    )
    assert on_gpu > max(on_cpu - 5, 50)


@pytest.mark.parametrize("detector", [None, "hog", "background"])
def test_a_step_mixes_no_devices_and_races_with_no_stream(monkeypatch, detector):
    """Three cameras, of two sizes and two trackers, that detect on different frames."""
    footage = [street(size, 3.0, 2) for size in [(192, 320), (192, 320), (200, 240)]]
    options = [
        {"detect_every": 5, "latency": 2},
        {"detect_budget": 1, "latency": 2},
        {"tracker": "imm", "detect_hz": 1},
    ]

    def run():
        engine, waits = Engine("cpu"), []
        cameras = [Pipeline(engine, config.load(detector=detector, **own), FPS) for own in options]
        for n in range(30):
            start = len(Gpu.waits)
            for camera, (frames, truth) in zip(cameras, footage, strict=True):
                given = None if detector else as_detections(truth[n][:, 1:])
                engine.take(camera, Frame(n, n / FPS, ArrayPicture(frames[n])), given)
            assert not engine.step(cameras)
            waits.append([op for thread, op, _ in Gpu.waits[start:] if "detector" not in thread])
        for camera in cameras:
            engine.finish(camera)
        return [result for camera in cameras for result in camera.final], waits, sum(c.window.scans for c in cameras)

    Gpu.reset()
    expected, _, _ = run()
    with installed(monkeypatch):
        found, waits, scans = run()
    assert_same(found, expected)
    assert not Gpu.faults and {op for step in waits for op in step} == {"_to_copy"} and max(map(len, waits)) == 1
    aside = [op for thread, op, _ in Gpu.waits if "detector" in thread]
    assert len(aside) <= 4 * scans * bool(detector)


@pytest.mark.parametrize("detector", [None, "hog"])
def test_a_step_makes_four_uploads_at_most_whenever_its_scans_come(monkeypatch, detector):
    frames, truth = street((192, 320), 3.0, 2)
    scanned, most = np.random.default_rng(0).random((len(frames), 3)) < 0.25, 0
    monkeypatch.setattr(Schedule, "due", lambda own, index, *_: scanned[index, schedules.index(own)])
    with installed(monkeypatch):
        engine, settings = Engine("cuda"), config.load(detector=detector, detect_every=4)
        cameras = [Pipeline(engine, settings, FPS, models=engine.models(settings)._replace(thread=None)) for _ in "abc"]
        schedules = [camera.schedule for camera in cameras]
        for n, frame in enumerate(frames):
            before, given = Gpu.uploads, None if detector else as_detections(truth[n][:, 1:])
            for camera in cameras:
                engine.take(camera, Frame(n, n / FPS, ArrayPicture(frame)), given)
            assert not engine.step(cameras)
            most = max(most, Gpu.uploads - before)
    assert most == 4 and [camera.scans for camera in cameras] == scanned.sum(0).tolist()


def test_no_frame_and_no_score_map_crosses_to_the_host(tmp_path, monkeypatch):
    frames, truth = street((360, 640), 3.0, 3)
    path = write_video(tmp_path / "street.mp4", frames)
    with installed(monkeypatch):
        results = list(torchtrack.track(path))
    assert not Gpu.faults and scores(results, truth)["MOTA"] > 85
    assert max(size for *_, size in Gpu.waits) < 360 * 640 / 4 and "reformat" not in {op for _, op, _ in Gpu.waits}


@pytest.mark.parametrize(("missing", "fault"), [("wait_stream", "before its producer"), ("record_stream", "reused")])
def test_the_stand_in_notices_a_missing_wait(monkeypatch, missing, fault):
    with installed(monkeypatch):
        door = device.Device(META)
        monkeypatch.setattr(Stream if missing == "wait_stream" else Elsewhere, missing, lambda *_: None)
        door.upload(np.ones(3)).sum()
    assert fault in Gpu.faults[0]


@pytest.mark.parametrize(("matrix", "full"), [(1, False), (6, False), (9, False), (6, True)])
def test_colours_converted_on_the_device_are_ffmpegs(monkeypatch, matrix, full):
    tags = {"dst_colorspace": matrix, "dst_color_range": 1 + full}
    frame = av.VideoFrame.from_ndarray(street()[0][15], "bgr24").reformat(format="yuv420p", **tags)
    expected = Pictures("", None)(frame).rgb((96, 160))
    with installed(monkeypatch):
        found = Pictures("", 0)(Decoded(frame)).rgb((96, 160)).cpu().numpy()
    assert np.abs(found.astype(int) - expected).mean() < 2


def test_decoders_share_pytorchs_context_and_keep_their_frames(monkeypatch):
    monkeypatch.setattr(av.codec.hwaccel, "hwdevices_available", lambda: ["cuda"])
    settings = nvdec.accelerator(1)
    assert settings.is_hw_owned and settings.options == {"primary_ctx": "0", "current_ctx": "1"}


def test_a_missing_compiler_is_named_before_any_work(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(gpus, "usable", lambda: [0])
    monkeypatch.setattr(gpus, "backend_name", lambda _: "cuda")
    with pytest.raises(torchtrack.InputError, match="C compiler"):
        gpus.resolve("cuda")
    toolchain.announce.__wrapped__()
    assert "compiling GPU kernels" in caplog.text


def test_cameras_that_join_late_move_no_pyramid():
    arena, rings = Arena((64, 64), device.Device(torch.device("cpu"))), []
    for _ in range(64):
        rings.append(Ring(arena, 10, 0))
        arena.house(rings)
        rings[-1].memory = rings[-1].bank.pyramids.data_ptr()
    banks = {ring.bank for ring in rings}
    assert all(ring.memory == ring.bank.pyramids.data_ptr() for ring in rings)
    assert sum(len(bank.pyramids) for bank in banks) == 640 and len(banks) == 11


@pytest.mark.parametrize(("light", "expected"), [(False, [16, 8, 8, 4]), (True, [20, 10, 5, 5, 10, 5, 5])])
def test_a_detectors_batch_is_capped_and_split_when_memory_runs_out(monkeypatch, light, expected):
    monkeypatch.setattr(HogDetector, "light", light)
    sizes, real = [], HogDetector.upload_and_detect

    def short_of_memory(detector, images, *more):
        sizes.append(len(images))
        if len(images) > 8:
            raise torch.OutOfMemoryError("out of memory")
        return real(detector, images, *more)

    monkeypatch.setattr(HogDetector, "upload_and_detect", short_of_memory)
    engine, picture = Engine("cpu"), ArrayPicture(street((96, 128))[0][0])
    cameras = [Pipeline(engine, config.load(detector="hog", latency=0), FPS) for _ in range(20)]
    assert not step(engine, cameras, Frame(0, 0.0, picture))
    assert sizes == expected and all(camera.scans == 1 for camera in cameras)


def test_long_routes_are_cut_and_neither_that_nor_waiting_changes_a_result(monkeypatch):
    frames, truth = street((192, 320), 5.0, 3, fps=30)
    frames = [np.roll(frame, n // 2 * (n < 40), 0) for n, frame in enumerate(frames)]  # the camera moves at first
    longest, real = [], follow.track_points
    monkeypatch.setattr(follow, "track_points", lambda *a: longest.append(int(a[3][:, STEPS].max())) or real(*a))

    def run(eager):
        engine = Engine("cpu")
        camera = Pipeline(engine, config.load(), 30)
        for n, frame in enumerate(frames):
            given = as_detections(truth[n][:, 1:]) if n in (90, 105, 140) else None
            engine.take(camera, Frame(n, n / 30, ArrayPicture(frame)), given)
            while camera.busy:
                assert not engine.step([camera], park=not eager)
            eager and engine.current(camera)
        engine.finish(camera)
        return camera.final

    lazy = run(eager=False)
    assert max(longest) == flow.MOST_STEPS and len(longest) < 40
    assert_same(run(eager=True), lazy)


def test_copies_of_any_type_and_layout_share_one_copy(monkeypatch):
    random = torch.Generator().manual_seed(0)
    values = 100 * torch.rand(3, 5, generator=random)
    tensors = [values.byte()[0], values.T, values.long()[:, ::2], values > 50, values[:0], values.half(), values[0, 0]]
    with installed(monkeypatch):
        door = device.Device(torch.device("meta"))
        copies = [door.start_download(Elsewhere(tensor)) for tensor in tensors]
        arrays = [copy.result() for copy in copies]
    assert len(Gpu.waits) == 1 and all(array.flags.aligned for array in arrays)
    for array, tensor in zip(arrays, tensors, strict=True):
        np.testing.assert_array_equal(array, tensor.numpy(), strict=True)


def test_decoding_falls_back_to_software(clip, monkeypatch, caplog):
    """Whether there is no such GPU, or its decoder opens and then gives nothing."""

    def pixels(gpu):
        return [frame.picture.bgr() for frame in open_path(clip.video, None, gpu).frames()]

    expected = pixels(None)
    np.testing.assert_array_equal(pixels(99), expected)

    nvdec_that_declines(monkeypatch)
    take = av.open

    def spent(*args, **options):
        container = take(*args, **options)
        if options.get("hwaccel"):
            list(container.real.demux())
        return container

    monkeypatch.setattr(av, "open", spent)
    np.testing.assert_array_equal(pixels(0), expected)
    assert caplog.text.count("go through the host") == 2


@pytest.mark.parametrize("detector", ["hog", "background"])
def test_a_state_goes_to_a_gpu_and_comes_back(monkeypatch, detector):
    frames = street((192, 320), 3.0, 2)[0]

    def go_on(state, part):
        tracker = torchtrack.Tracker(FPS, detector=detector)
        tracker.load_state_dict(state or tracker.state_dict())
        return [tracker.update(frame) for frame in part], tracker.state_dict()

    first, state = go_on(None, frames[:13])
    with installed(monkeypatch):
        second, state = go_on(state, frames[13:22])
    assert not Gpu.faults
    assert_same(first + second + go_on(state, frames[22:])[0], go_on(None, frames)[0])


def test_the_frames_of_one_layout_are_converted_together(tmp_path, monkeypatch):
    paths = [write_video(tmp_path / f"{seed}.mp4", street(seed=seed)[0]) for seed in range(3)]
    batches, real = [], scene.to_rgb
    monkeypatch.setattr(nvdec, "to_rgb", lambda luma, *rest: batches.append(len(luma)) or real(luma, *rest))
    with installed(monkeypatch):
        with torchtrack.CameraGroup(paths) as group:
            together = list(group)
        assert max(batches) == 3 and not Gpu.faults
        for path in paths:
            assert_same([own for own in together if own.camera == path.stem], torchtrack.track(path))
