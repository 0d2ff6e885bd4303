"""transformers' detectors with small random weights, against transformers itself."""

import json
import shutil

import numpy as np
import pytest
import torch

import torchtrack
from tests.engine.stand_in import META, Gpu, installed
from tests.support import FPS, assert_same, drive, street, write_video
from torchtrack import InputError, Tracker, config, detectors
from torchtrack.core.gates import GATE
from torchtrack.core.runtime import precision
from torchtrack.core.runtime.device import Device
from torchtrack.detectors.base import View
from torchtrack.geometry.boxes import to_shapes

FAMILIES = ["rt-detr", "d-fine", "rf-detr", "detr"]
FRAMES = street()[0]
CPU = Device(torch.device("cpu"))


def load(folder, **settings):
    return detectors.create(f"hf:{folder}", config.load(detection=settings).detection, CPU)


def shapes_given_to(detector):
    shapes = []
    detector._model.register_forward_pre_hook(
        lambda _, __, inputs: shapes.append(tuple(inputs["pixel_values"].shape)), with_kwargs=True
    )
    return shapes


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_agrees_with_its_own_post_processing(saved, find, family):
    import transformers
    from PIL import Image

    folder, frames = saved(family), FRAMES[::20]
    model = transformers.AutoModelForObjectDetection.from_pretrained(folder).eval()
    processor, found = transformers.AutoImageProcessor.from_pretrained(folder), find(f"hf:{folder}", frames)
    for frame, ours in zip(frames, found, strict=True):
        with torch.no_grad():
            outputs = model(**processor(images=Image.fromarray(frame[..., ::-1]), return_tensors="pt"))
        [theirs] = processor.post_process_object_detection(outputs, 0.1, [frame.shape[:2]])
        assert len(ours.boxes) >= 10 and ours.classes.tolist() == theirs["labels"].tolist()
        np.testing.assert_allclose(ours.boxes, theirs["boxes"], atol=0.01)
        np.testing.assert_allclose(ours.scores, theirs["scores"], atol=1e-5)
        assert ours.vocabulary.is_person(1) and not ours.vocabulary.is_person(0)
    assert abs(found[0].boxes[:10] - found[1].boxes[:10]).max() > 0.1  # the picture does matter


def test_a_model_that_was_trained_with_padding_gives_boxes_where_its_labels_were(saved, find, tmp_path):
    import transformers

    folder = shutil.copytree(saved("rt-detr"), tmp_path / "padded")
    processor = transformers.RTDetrImageProcessor(
        size={"max_height": 128, "max_width": 128}, do_pad=True, pad_size={"height": 128, "width": 128}
    )
    processor.save_pretrained(folder)
    label = {"image_id": 0, "annotations": [{"bbox": [100, 60, 30, 90], "category_id": 1, "area": 2700}]}
    taught = processor(images=FRAMES[0], annotations=label, return_tensors="pt")["labels"][0]["boxes"]
    detector = load(folder)
    detector._model.register_forward_hook(lambda _, __, outputs: outputs.pred_boxes.copy_(taught) is None or None)
    assert find(detector, FRAMES[:1])[0].boxes[0] == pytest.approx([100, 60, 130, 150], abs=1)


@pytest.mark.parametrize(("family", "shape"), [("rt-detr", (192, 256)), ("detr", (153, 256))])
def test_the_size_can_be_set_and_frames_keep_their_aspect_if_they_did(saved, find, family, shape):
    shapes = shapes_given_to(detector := load(saved(family), size=[192, 256]))
    find(detector, FRAMES[:1])
    assert shapes == [(1, 3, *shape)]


def test_a_size_that_a_model_cannot_take_is_refused(saved):
    with pytest.raises(InputError, match=r"change detection\.size"):
        load(saved("rf-detr"), size=[112, 112])


def test_classes_are_the_models_own_unless_they_are_placeholders(saved, tmp_path):
    dogs = drive(Tracker(FPS, detector=f"hf:{saved('rt-detr')}", classes="dog"), FRAMES[:10], [None] * 10)
    assert {number for result in dogs for number in result.classes.tolist()} == {2}
    with pytest.raises(InputError, match="did you mean 'cart'"):
        Tracker(detector=f"hf:{saved('rt-detr')}", classes="carts")
    path = shutil.copytree(saved("rt-detr"), tmp_path / "unnamed") / "config.json"
    unnamed = {"id2label": {n: f"LABEL_{n}" for n in range(3)}, "label2id": None}
    path.write_text(json.dumps(json.loads(path.read_text()) | unnamed))
    assert load(path.parent).vocabulary.is_person(0)
    assert load(path.parent, names=["a", "b", "person"]).vocabulary.is_person(2)


def sees_white(_, __, inputs, outputs):
    """Makes a model's only box the extent of all that is white in its input."""
    white = (inputs["pixel_values"][0] > 2).all(0).nonzero().flip(1).float()
    low, high, size = white.amin(0), white.amax(0) + 1, torch.tensor(inputs["pixel_values"].shape[:1:-1])
    outputs.pred_boxes[:] = torch.cat([(low + high) / 2 / size, (high - low) / size])
    outputs.logits[:] = torch.tensor([0.0, 0, 0, 9])
    outputs.logits[0, 0, 1] = 20


def test_a_local_scan_is_a_small_mosaic_on_black_and_places_people_as_a_search_does(saved):
    detector, box = load(saved("detr")), [400, 200, 440, 300]
    detector._model.register_forward_hook(sees_white, with_kwargs=True)
    inputs, images = [], torch.full((3, 3, 540, 960), 80, dtype=torch.uint8)
    detector._model.register_forward_pre_hook(
        lambda _, __, given: inputs.append(given["pixel_values"]), with_kwargs=True
    )
    images[..., box[1] : box[3], box[0] : box[2]] = 255
    empty, gated, searched = views = [View((540, 960), detector) for _ in images]
    empty.gates, gated.gates = np.zeros(0, GATE), np.zeros(1, GATE)
    gated.gates["shape"], gated.gates["slack"] = to_shapes(np.array([box], float)), 10
    found = detector(images, views, CPU)
    assert [own.boxes.tolist() for own in found] == [[], [pytest.approx(box, abs=2)], [pytest.approx(box, abs=2)]]
    assert empty.work == 0 and gated.work == inputs[1].numel() / inputs[0].numel() < 0.36 and searched.work == 1
    assert inputs[1][0, 0, -1, -1] == pytest.approx(-0.485 / 0.229)


@pytest.mark.parametrize(("name", "classes"), [("hf:{detr}", [0, 1, 2]), ("hog+hf:{rt}", None)])
def test_cameras_together_equal_their_solo_runs(saved, mixed_files, name, classes):
    options = {"detector": name.format(detr=saved("detr"), rt=saved("rt-detr")), "device": "cpu", "classes": classes}
    files = mixed_files[:4:3]
    with torchtrack.CameraGroup(files, **options) as group:
        together = sorted(group, key=lambda result: result.camera)
    assert_same(together, [result for file in files for result in torchtrack.track(file, **options)])
    assert sum(map(len, together))


def test_a_restored_tracker_goes_on_alike(saved):
    first, second = (Tracker(FPS, detector=f"hf:{saved('detr')}", classes=[0, 1, 2]) for _ in range(2))
    for frame in FRAMES[:12]:
        first.update(frame)
    second.load_state_dict(first.state_dict())
    results = [drive(own, FRAMES[12:], [None] * 18) for own in (first, second)]
    assert_same(*results)
    assert sum(map(len, results[0]))


@pytest.mark.parametrize("family", FAMILIES)
def test_on_a_gpu_only_boxes_come_back(saved, find, monkeypatch, family):
    size = (384, 640) if family == "detr" else (128, 128)  # its own: resizing rounds otherwise on a GPU
    frames = street(size)[0][:2]
    expected = find(f"hf:{saved(family)}", frames)
    with installed(monkeypatch):
        device = Device(META)
        detector = detectors.create(f"hf:{saved(family)}", config.load().detection, device)
        Gpu.waits.clear()
        frames = [frame[..., ::-1].transpose(2, 0, 1) for frame in frames]
        _, found = detector.upload_and_detect(frames, [View(size, detector) for _ in frames], device)
    boxes = sum(len(own.boxes) for own in found)
    assert not Gpu.faults and sum(size for *_, size in Gpu.waits) <= 28 * boxes + 256  # and some sizes and flags
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.sort(ours.boxes, 0), np.sort(theirs.boxes, 0), atol=0.5)


@pytest.mark.parametrize("name", ["hog+hf:{rt}", pytest.param("hf:{detr}", marks=pytest.mark.slow)])
def test_on_a_gpu_cameras_share_a_batch_and_no_frame_reaches_the_host(saved, tmp_path, monkeypatch, name):
    files = [write_video(tmp_path / f"{n}.mp4", street((360, 640), 1.5, 2, n)[0]) for n in range(2)]
    options = {"detector": name.format(detr=saved("detr"), rt=saved("rt-detr")), "embedder": f"hf:{saved('dinov2')}"}
    batches, run = [], precision.Precision.run

    def noting(own, network):
        batches.extend(len(images) for images in network.keywords.values())
        return run(own, network)

    monkeypatch.setattr(precision.Precision, "run", noting)
    with installed(monkeypatch), torchtrack.CameraGroup(files, **options) as group:
        results = list(group)
    assert len(results) == 30 and not Gpu.faults and 2 in batches
    largest = max(size for *_, size in Gpu.waits)  # each box's colours and vector
    assert largest < 360 * 640 / 3 and "reformat" not in {op for _, op, _ in Gpu.waits}


def test_half_precision_is_given_up_if_it_overflows(saved, find, monkeypatch, caplog):
    [full] = find(f"hf:{saved('detr')}", FRAMES[:1], size=[64, 64])
    monkeypatch.setattr(precision, "HALVED_ON", ("cpu",))
    detector, types = load(saved("detr"), size=[64, 64]), []
    head = detector._model.class_labels_classifier
    head.register_forward_hook(lambda _, __, logits: types.append(logits.dtype))
    [half] = find(detector, FRAMES[:1])
    assert half.boxes == pytest.approx(full.boxes, abs=3) and not caplog.text
    head.bias += 1e5  # beyond float16, and nothing to a softmax
    again = find(detector, FRAMES[:1] * 2)
    assert types == [torch.float16] * 2 + [torch.float32] * 2 and caplog.text.count("overflows") == 1
    assert again[0].boxes == pytest.approx(full.boxes)


def test_a_folder_is_found_beside_the_config_that_names_it(saved, tmp_path):
    folder = shutil.copytree(saved("rt-detr"), tmp_path / "models/mine")
    (tmp_path / "site.toml").write_text('detector = "hog+hf:models/mine"\nembedder = "hf:owner/models"')
    settings = config.load(tmp_path / "site.toml")
    assert (settings.detector, settings.embedder) == (f"hog+hf:{folder}", "hf:owner/models")


@pytest.mark.slow
@pytest.mark.parametrize("spread", [["--engines", "2"], ["--ray", "local"]], ids=["engines", "ray"])
def test_several_engines_download_one_copy_and_track_as_one_does(
    saved, hub, mixed_files, tmp_path, cli, monkeypatch, spread
):
    hub.models["makers/detr"] = saved("rt-detr")
    monkeypatch.chdir(saved("timm").parent)
    options = [
        *mixed_files[:2],
        "--detector",
        "hf:makers/detr",
        "--embedder",
        f"hf:{saved('timm').name}",
        "--classes",
        "0,1,2",
    ]
    for name, more in (("spread", spread), ("one", [])):
        assert cli("track", *options, "--device", "cpu", "--out", tmp_path / name, *more)[0] == 0
    assert len([path for verb, path in hub.requests if verb == "GET" and path.endswith(".safetensors")]) == 1
    spread, one = (
        [np.loadtxt(path, delimiter=",") for path in sorted((tmp_path / name).iterdir())] for name in ("spread", "one")
    )
    assert len(one) == 2 and all(a.size and a == pytest.approx(b, abs=0.5) for a, b in zip(spread, one, strict=True))
