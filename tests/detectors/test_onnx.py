"""Each exporter's output, in graphs that give a fixed answer or wrap a real network."""

import json
import shutil

import numpy as np
import pytest

from tests.support import FPS, drive, street
from torchtrack import InputError, Tracker

onnx = pytest.importorskip("onnx")
node, tensor = onnx.helper.make_node, onnx.numpy_helper.from_array
FRAME = np.full((320, 320, 3), 110, np.uint8)
CELLS = 2100  # of a 320x320 input, at strides 8, 16 and 32
PERSON, CAR = [100, 150, 40, 100], [240, 150, 90, 50]  # centre and size
BOX, CAR_BOX = [80, 100, 120, 200], [195, 125, 285, 175]
NAMES = {"names": {0: "car", 1: "person"}, "stride": 32}


def save(path, nodes, constants, outputs, shape=(1, 3, 320, 320), inputs=(), **metadata):
    image = onnx.helper.make_tensor_value_info("image", onnx.TensorProto.FLOAT, shape)
    others = [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.INT64, own) for name, own in inputs]
    results = [onnx.helper.make_empty_tensor_value_info(name) for name in outputs]
    graph = onnx.helper.make_graph(
        nodes, "network", [image, *others], results, [tensor(v, k) for k, v in constants.items()]
    )
    model = onnx.helper.make_model(graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 13)])
    onnx.helper.set_model_props(model, {key: str(value) for key, value in metadata.items()})
    onnx.save(model, path)
    return path


def fixed(path, outputs, **more):
    outputs = outputs if isinstance(outputs, dict) else {"output": outputs}
    nodes = [node("Identity", [f"{name}_"], [name]) for name in outputs]
    return save(path, nodes, {f"{name}_": np.float32(value) for name, value in outputs.items()}, outputs, **more)


def rows(count, *given, filler=0.0):
    table = np.zeros((1, count, len(given[0])))
    table[..., :4] = filler
    table[0, : len(given)] = given
    return table


def columns(*arguments, **more):
    return rows(*arguments, **more).transpose(0, 2, 1)


def track(path, frame=FRAME, **options):
    return drive(Tracker(FPS, detector=path, **options), [frame] * 10, [None] * 10)[5]


SHARES = np.divide(PERSON, 320).tolist()
POINTS, MASK, PROTOTYPES = [100, 150, 0.9] * 17, [0.7] * 32, np.zeros((1, 32, 80, 80))
SURE, DOUBTFUL = 3.0, -6.0  # logits
CAR_SHARES = np.divide(CAR, 320).tolist()
RANDOM = np.random.default_rng(0)
SCATTERED = np.tile(RANDOM.uniform(0, 280, (CELLS, 2)), 2) + np.array([0, 0, 20, 40])  # corners


def queries(classes, person, car=None, last=DOUBTFUL):
    """The boxes of 100 queries, and their logits."""
    boxes, logits = rows(100, SHARES, CAR_SHARES, filler=0.3), np.full((1, 100, classes), DOUBTFUL)
    logits[0, 1 + (car is not None) :, -1], logits[0, 0, person] = last, SURE
    if car is not None:
        logits[0, 1, car] = SURE
    return boxes, logits


def called(names, values):
    return dict(zip(names.split(), values, strict=True))


def among_corners(count, *given, scale=1):
    """Rows of corners, a score and a class."""
    table = np.column_stack([SCATTERED[:count], np.full(count, 0.001), np.zeros(count)])
    table[: len(given)] = given
    return table[None] / [*[scale] * 4, 1, 1]


LISTS = [[CAR_BOX, BOX]], [[0.9, 0.9]], [[2, 0]]
D_FINE = {"inputs": [("orig_target_sizes", ["n", 2])]}
RF_DETR = {"class_id_to_name": {"0": "car", "1": "person"}, "means": [0.5] * 3, "stds": [0.2] * 3, "backend": None}
TURNED = [100, 150, 100, 40]
EXPORTS = {
    "yolox": (rows(CELLS, [12.5, 18.75, np.log(5), np.log(12.5), 1, 0.9, 0], [1, 1, 1, 1, 1, 0, 0.9]), {}),
    "yolox decoded": (rows(CELLS, [*PERSON, 0.95, 0.9, 0], [*CAR, 1, 0, 0.9], filler=32), {}),
    "yolov5": (rows(3 * CELLS, [*PERSON, 1, 0.9, 0], [*PERSON, 1, 0.5, 0]), {}),
    "yolov5 named": (rows(3 * CELLS, [*PERSON, 1, 0, 0.9], [*CAR, 1, 0.9, 0]), NAMES),
    "yolov5 masks": ({"a": rows(3 * CELLS, [*PERSON, 1, 0.9, *MASK], [*CAR, 1, 0, *MASK]), "b": PROTOTYPES}, {}),
    "yolov6": (rows(CELLS, [*PERSON, 1, 0.9, 0], [*CAR, 1, 0, 0.9]), {}),
    "yolov6 end to end": (
        {"num_dets": [[2]], "det_boxes": [[CAR_BOX, BOX]], "det_scores": [[0.9, 0.9]], "det_classes": [[2, 0]]},
        {},
    ),
    "yolov6 end to end, with another list": (
        called("det_boxes det_indices det_scores det_classes det_tracks", [LISTS[0], [[7, 9]], *LISTS[1:], [[4, 5]]]),
        {},
    ),
    "yolov6 end to end, in columns": (
        called("det_boxes det_scores det_classes", [LISTS[0], *np.array(LISTS[1:])[..., None]]),
        {},
    ),
    "yolox decoded, 79 classes": (rows(CELLS, [*PERSON, 0.95, 0.9, *[0] * 78], [*CAR, 0.9, 0, 0.9, *[0] * 77]), {}),
    "ultralytics": (columns(CELLS, [*PERSON, 0.9, 0], [*CAR, 0, 0.9]), {}),
    "ultralytics named": (columns(CELLS, [*PERSON, 0, 0.9], [*CAR, 0.9, 0]), NAMES),
    "ultralytics, 91 classes": (columns(CELLS, [*PERSON, 0.9, *[0] * 90]), {}),
    "names as JSON": (columns(CELLS, [*PERSON, 0, 0.9], [*CAR, 0.9, 0]), {"names": json.dumps(NAMES["names"])}),
    "one class of any name": (columns(CELLS, [*PERSON, 0.9]), {"names": {0: "item"}}),
    "p2": (columns(CELLS + 6400, [*PERSON, 0, 0.9]), NAMES),
    "p6": (columns(CELLS + 25, [*PERSON, 0, 0.9]), NAMES | {"stride": 64}),
    "pose": (columns(CELLS, [*PERSON, 0.9, *POINTS], [*CAR, 0, *POINTS]), {"task": "pose", "kpt_shape": [17, 3]}),
    "pose without metadata": (columns(CELLS, [*PERSON, 0.9, *POINTS], [*CAR, 0, *POINTS]), {}),
    "masks": ({"a": columns(CELLS, [*PERSON, 0, 0.9, *MASK], [*CAR, 0, 0, *MASK]), "b": PROTOTYPES}, NAMES),
    "rotated": (columns(CELLS, [*TURNED, 0, 0.9, np.pi / 2]), NAMES | {"task": "obb"}),
    "end to end": (rows(300, [*BOX, 0.9, 0], [*CAR_BOX, 0.9, 2]), {}),
    "end-to-end pose": (rows(300, [*BOX, 0.9, 0, *POINTS]), {"task": "pose", "names": {0: "person"}}),
    "end-to-end masks": ({"a": rows(300, [*BOX, 0.9, 1, *MASK]), "b": PROTOTYPES}, NAMES | {"task": "segment"}),
    "end-to-end rotated": (rows(300, [*TURNED, 0.9, 1, np.pi / 2]), NAMES | {"task": "obb"}),
    "rt-detr": (rows(300, [*SHARES, 0.01, 0.9], filler=0.5), NAMES),
    "rt-detr, 80 classes": (rows(300, [*SHARES, 0.9, *[0.01] * 79], filler=0.5), {}),
    "rt-detr, with a class column": (rows(300, [*SHARES, 0.9, 1], [0.7, 0.5, 0.2, 0.2, 0.9, 0], filler=0.5), NAMES),
    "mmdeploy": ({"labels": [[2, 0, 0]], "dets": [[[*CAR_BOX, 0.9], [*BOX, 0.9], [0] * 5]]}, {}),
    "ultralytics, transposed": (rows(CELLS, [*PERSON, 0.9, *[0] * 79], [*CAR, 0, 0, 0.9, *[0] * 77]), {}),
    "ultralytics, transposed, two classes": (rows(CELLS, [*PERSON, 0.9, 0.001]), {}),
    "corners for every cell": (among_corners(CELLS, [*BOX, 0.9, 0], [*BOX, 0.8, 0], [*CAR_BOX, 0.9, 2]), {}),
    "corners as shares": (among_corners(300, [*BOX, 0.9, 0], [*CAR_BOX, 0.9, 2], scale=320), {}),
    "transformers' rt-detr": (called("pred_boxes logits", queries(80, 0, 2)), {}),
    "transformers' rt-detr, four classes": (called("logits pred_boxes", queries(4, 0, 2)[::-1]), {}),
    "transformers' detr": (called("pred_boxes logits", queries(92, 1, 3, SURE)), {"shape": ("n", "c", 320, 320)}),
    "transformers' detr, one class": (
        called("pred_boxes logits", queries(2, 0, last=SURE)),
        {"inputs": [("pixel_mask", ["n", 64, 64])]},
    ),
    "rf-detr": (called("dets labels", queries(91, 1, 3)), {}),
    "rf-detr, one class from 0": (called("dets labels", queries(2, 0)), {}),
    "rf-detr, one class from 1": (called("dets labels", queries(2, 1)), {}),
    "rf-detr, named": (called("dets labels", queries(3, 1, 0)), {"rfdetr_inference": json.dumps(RF_DETR)}),
    "rf-detr, masks": (called("dets labels masks", [*queries(91, 1, 3), np.zeros((1, 100, 8, 8))]), {}),
    "d-fine": (called("labels boxes scores", [LISTS[2], *LISTS[:2]]), D_FINE),
    "yolo-nas": ({"911": rows(CELLS, BOX, BOX, CAR_BOX), "903": rows(CELLS, [0.9, 0], [0.8, 0], [0, 0.9])}, {}),
    "yolo-nas, scores first": ({"a": rows(CELLS, [0.9, 0, 0, 0], [0, 0.9, 0, 0]), "b": rows(CELLS, BOX, CAR_BOX)}, {}),
    "yolo-nas, batch": (
        called("graph2_num_predictions graph2_pred_boxes graph2_pred_scores graph2_pred_classes", [[[2]], *LISTS]),
        {},
    ),
    "yolo-nas, flat": ({"graph2_flat_predictions": [[0, *BOX, 0.9, 0], [0, *CAR_BOX, 0.9, 2]]}, {}),
    "yolov7": (np.array([[0, *BOX, 0, 0.9], [0, *CAR_BOX, 2, 0.9]]), {}),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports(tmp_path, export):
    outputs, metadata = EXPORTS[export]
    assert track(fixed(tmp_path / "a.onnx", outputs, **metadata)).boxes.tolist() == [pytest.approx(BOX, abs=1.5)]


def test_frames_are_padded_but_stretched_for_rt_detr(tmp_path):
    wide = np.full((320, 640, 3), 110, np.uint8)
    padded = track(fixed(tmp_path / "a.onnx", columns(CELLS, [100, 80, 40, 100, 0.9])), wide)
    stretched = track(fixed(tmp_path / "b.onnx", rows(300, [0.5, 0.5, 0.1, 0.5, 0.9], filler=0.5)), wide)
    assert padded.boxes.tolist() == [pytest.approx([160, 60, 240, 260], abs=2)]
    assert stretched.boxes.tolist() == [pytest.approx([288, 80, 352, 240], abs=2)]


def test_a_dynamic_input_has_the_size_that_it_was_exported_for(tmp_path):
    path = fixed(tmp_path / "a.onnx", EXPORTS["ultralytics"][0], shape=("n", 3, "h", "w"), imgsz=[320, 320])
    assert track(path).boxes.tolist() == [pytest.approx(BOX, abs=1.5)]


def test_classes_are_chosen_by_the_networks_names(tmp_path, caplog):
    path = fixed(tmp_path / "a.onnx", EXPORTS["ultralytics named"][0], **NAMES)
    assert track(path, classes="Car").boxes.tolist() == [pytest.approx(CAR_BOX, abs=2)] and not caplog.text
    both = track(path, classes=["person", 0])
    assert sorted(both.classes.tolist()) == [0, 1] and both.detection.tolist() == [-1, -1]
    assert len(track(path)) == 1 and caplog.text.count("class 0 (car)") == 1
    with pytest.raises(InputError, match="did you mean 'person'"):
        Tracker(detector=path, classes="persn")


@pytest.mark.parametrize(
    ("outputs", "metadata", "cause"),
    [
        (np.zeros((1, 17, 3)), {}, r"unknown output layout; its outputs are \(1, 17, 3\). Set detection.layout"),
        (np.zeros((1, 1000)), {"task": "classify"}, "gives no boxes"),
        (columns(CELLS, [*TURNED, 0.9, np.pi / 2]), {}, "say ultralytics or ultralytics-obb"),
        (rows(100, [0, *BOX[:3], 200, 0, 0.9]), {}, "seventh column"),
        (columns(CELLS, [*PERSON, 0.9]), NAMES, "there are 2 names"),
        (rows(300, [*PERSON, 0.9, 0]), {}, "boxes end before they begin"),
        (rows(300, [0, 0.9, *BOX]), {}, "scores are outside 0 to 1"),
        (columns(CELLS, [*PERSON, 4.0, -3.0]), NAMES, "scores are outside 0 to 1"),
        (rows(300, [*np.multiply(BOX, 6), 0.9, 0]), {}, "boxes lie outside the input"),
        (columns(CELLS, [100, 150, 4000, 9000, 0.9]), {}, "far larger than the input"),
        (called("dets labels", [[[[*np.divide(BOX, 320), 0.9]]], [[0]]]), {}, "under two pixels"),
        (called("dets labels", [[[[*BOX, 0.9]]], [[0.4]]]), {}, "classes are not whole numbers"),
        (RANDOM.uniform(0, 0.05, (1, CELLS, 112)), {}, "boxes are all between 0 and 1"),  # NanoDet starts with scores
        (columns(CELLS, *among_corners(CELLS, [*BOX, 0.9, 0])[0]), NAMES, "corners, not centres and sizes"),
        (called("detection_boxes detection_scores detection_classes", LISTS), {}, "unknown output layout"),
        (np.zeros((0, 7)), {}, "unknown output layout"),
        (rows(300, [*BOX, 0.9, 0]), {"inputs": [("scale_factor", [1, 2])]}, "scale_factor.*Python callable"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, outputs, metadata, cause):
    with pytest.raises(InputError, match=cause):
        Tracker(detector=fixed(tmp_path / "a.onnx", outputs, **metadata))


def test_the_setting_that_a_refusal_names_resolves_it(tmp_path):
    path = fixed(tmp_path / "a.onnx", columns(CELLS, [*TURNED, 0.9, np.pi / 2]))
    assert track(path, detection={"layout": "ultralytics-obb"}).boxes.tolist() == [pytest.approx(BOX, abs=1.5)]
    (tmp_path / "b.onnx").write_text("not a model")
    with pytest.raises(InputError, match="not an ONNX model"):
        Tracker(detector=tmp_path / "b.onnx")


@pytest.mark.parametrize(
    ("outputs", "metadata", "layout"),
    [
        (called("dets labels", [rows(300, [*BOX, 0.9, 0]), [[7]]]), {}, "end-to-end"),
        (called("dets labels", queries(3, 0)), {}, "rt-detr"),
        (called("a b c", [own[0] for own in LISTS]), {}, "end-to-end"),
        (called("labels boxes scores", [LISTS[2], *LISTS[:2]]), {}, "d-fine"),
        (
            called("det_boxes det_scores det_classes rows", [[[CAR_BOX]], [[1]], [[0]], EXPORTS["ultralytics"][0]]),
            {},
            "ultralytics",
        ),
        (called("pred_boxes logits", (queries(2, 0)[0], queries(2, 0, last=SURE)[1] - 9)), {}, "detr"),
        (rows(100, [0, *BOX, 0, 0.9]), {}, "yolov7"),
        (EXPORTS["ultralytics"][0], {"task": "semantic"}, "ultralytics"),
    ],
)
def test_a_layout_that_is_set_wins_over_names_shapes_and_metadata(tmp_path, outputs, metadata, layout):
    found = track(fixed(tmp_path / "a.onnx", outputs, **metadata), detection={"layout": layout})
    assert found.boxes.tolist() == [pytest.approx(BOX, abs=1.5)]


def test_a_layout_that_is_set_wins_over_values_with_a_warning(tmp_path, caplog):
    path = fixed(tmp_path / "a.onnx", rows(300, [*BOX, 90, 0]))
    assert len(track(path, detection={"layout": "end-to-end"})) == 1 and "though its scores are outside" in caplog.text
    with pytest.raises(InputError, match="does not have the layout detr"):
        track(path, detection={"layout": "detr"})


def test_a_network_that_sees_nothing_in_a_blank_is_judged_by_its_first_boxes(tmp_path):
    nodes = [
        node("ReduceMax", ["image"], ["light"], keepdims=0),
        node("Sign", ["light"], ["any"]),
        node("Mul", ["any", "rows"], ["out"]),
    ]
    right, wrong = (
        save(tmp_path / f"{n}.onnx", nodes, {"rows": np.float32(rows(300, [*box, 0.9, 0]))}, ["out"], task="detect")
        for n, box in enumerate([BOX, PERSON])
    )
    assert len(track(right)) == 1
    with pytest.raises(InputError, match=r"read as end-to-end, but its boxes end before they begin.*detection\.layout"):
        track(wrong)


def test_d_fine_is_told_its_inputs_width_and_then_its_height(tmp_path):
    constants = {
        "shares": np.float32([[[0.25, 0.25, 0.5, 0.75]]]),
        "sure": np.float32([[0.9]]),
        "zero": np.int64([[0]]),
    }
    nodes = [
        node("Concat", ["orig_target_sizes"] * 2, ["twice"], axis=1),
        node("Cast", ["twice"], ["scale"], to=onnx.TensorProto.FLOAT),
        node("Mul", ["shares", "scale"], ["boxes"]),
        node("Identity", ["sure"], ["scores"]),
        node("Identity", ["zero"], ["labels"]),
    ]
    path = save(tmp_path / "a.onnx", nodes, constants, ["labels", "boxes", "scores"], (1, 3, 256, 512), **D_FINE)
    assert track(path).boxes.tolist() == [pytest.approx([80, 80, 160, 240], abs=4)]


def test_a_transformers_export_goes_by_the_configs_that_it_came_with(tmp_path):
    (tmp_path / "onnx").mkdir()
    path = fixed(
        tmp_path / "onnx/model.onnx", called("pred_boxes logits", queries(2, 1, 0)), shape=("n", "c", "h", "w")
    )
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "rf_detr", "id2label": {0: "car", 1: "person"}}))
    processor = {
        "do_normalize": True,
        "image_mean": [0.2, 0.4, 0.6],
        "image_std": 0.2,
        "size": {"height": 560, "width": 560},
    }
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    tracker = Tracker(FPS, detector=path)
    assert drive(tracker, [FRAME] * 10, [None] * 10)[5].boxes.tolist() == [pytest.approx(BOX, abs=1.5)]
    detector = tracker._pipeline.models.detector
    assert detector._size == (560, 560) and detector._preprocess.mean == pytest.approx((51, 102, 153))
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor | {"image_std": 0}))
    with pytest.raises(InputError, match=r"no image processor's file.*detection\.normalisation"):
        Tracker(detector=path)


def echo(path):
    """An MMDeploy network whose box is moved right by its first channel's mean."""
    constants = {
        "box": np.float32([[[*BOX, 0.45]]]),
        "mix": np.float32([[[1, 0, 1, 0, 0], [0] * 5, [0] * 5]]),
        "zero": np.float32([[0]]),
    }
    nodes = [
        node("ReduceMean", ["image"], ["mean"], axes=[2, 3], keepdims=0),
        node("MatMul", ["mean", "mix"], ["shift"]),
        node("Add", ["box", "shift"], ["dets"]),
        node("Identity", ["zero"], ["labels"]),
    ]
    return save(path, nodes, constants, ["dets", "labels"])


@pytest.mark.parametrize(
    ("settings", "shift"),
    [
        ({"colour": "rgb", "normalisation": "raw"}, 150),
        ({"colour": "bgr", "normalisation": "raw"}, 30),
        ({"colour": "bgr", "normalisation": "imagenet"}, (30 - 103.53) / 57.375),
        ({"mean": [50, 0, 0], "std": [2, 1, 1]}, 50),
        ({}, 5),
    ],
)
def test_preprocessing_is_set_or_read_from_mmdeploys_pipeline(tmp_path, settings, shift):
    with pytest.raises(InputError, match=r"set detection\.normalisation"):
        Tracker(detector=echo(tmp_path / "a.onnx"))
    step = {"type": "Normalize", "mean": [20, 0, 0], "std": [2, 1, 1], "to_rgb": False}
    (tmp_path / "pipeline.json").write_text(json.dumps({"pipeline": {"tasks": [{"transforms": [step]}, {}]}}))
    found = track(tmp_path / "a.onnx", np.full((320, 320, 3), (30, 90, 150), np.uint8), detection=settings)
    assert float(found.boxes[0, ::2].mean()) == pytest.approx(100 + shift, abs=0.1)


def test_a_detector_that_finds_nobody_says_so_once(tmp_path, caplog):
    tracker = Tracker(2, detector=fixed(tmp_path / "a.onnx", columns(CELLS, [*PERSON, 0.01])))
    drive(tracker, [FRAME] * 60, [None] * 60)
    assert caplog.text.count("found nobody") == 1 and "normalisation unit" in caplog.text


def wrapped(original, path, scale, offset):
    """The same network behind a front end that wants RGB, less `offset`, over `scale`."""
    model = onnx.load(original)
    graph, inner = model.graph, model.graph.input[0].name
    axis = 3 if graph.input[0].type.tensor_type.shape.dim[3].dim_value == 3 else 1
    shape = [3 if n == axis else 1 for n in range(4)]
    values = {
        "scale_": np.float32(scale).reshape(shape),
        "offset_": np.float32(offset).reshape(shape),
        "order_": np.int64([2, 1, 0]),
    }
    graph.initializer.extend(tensor(value, name) for name, value in values.items())
    front = [
        node("Mul", ["x_", "scale_"], ["y_"]),
        node("Add", ["y_", "offset_"], ["z_"]),
        node("Gather", ["z_", "order_"], [inner], axis=axis),
    ]
    for place, step in enumerate(front):
        graph.node.insert(place, step)
    graph.input[0].name = "x_"
    onnx.save(model, path)
    return path


IMAGENET = [58.395, 57.12, 57.375], [123.675, 116.28, 103.53]


def test_real_networks_need_no_settings(data, real_frames, tmp_path):
    [frame], models = real_frames("TUD-Stadtmitte", 1), data / "models"
    plain = track(models / "yolox_nano.onnx", frame)
    normalised = track(wrapped(models / "yolox_nano.onnx", tmp_path / "a.onnx", *IMAGENET), frame)
    np.testing.assert_allclose(normalised.boxes, plain.boxes, atol=1)
    shutil.copy(models / "rtmdet_nano_person.onnx", tmp_path / "b.onnx")
    with_heads = track(models / "yolox_n_body_head_hand.onnx", frame, detection={"names": ["body", "head", "hand"]})
    assert all(5 <= len(found) <= 8 for found in (plain, track(tmp_path / "b.onnx", frame), with_heads))
    by_file_name = track(models / "yolox_n_body_head_hand.onnx", frame, classes="0,1")
    np.testing.assert_array_equal(by_file_name.boxes, with_heads.boxes)


def test_an_embedder_is_told_its_colour_order(tmp_path):
    import torch

    from torchtrack.appearance import embeddings
    from torchtrack.config import InputSettings
    from torchtrack.core.runtime.device import Device

    nodes = [node("ReduceMean", ["image"], ["vector"], axes=[2, 3], keepdims=0)]
    path, device = save(tmp_path / "a.onnx", nodes, {}, ["vector"], (1, 3, 16, 8)), Device(torch.device("cpu"))
    image = torch.tensor([255, 51, 0], dtype=torch.uint8)[None, :, None, None].repeat(1, 1, 32, 32)
    for settings, expected in (
        (InputSettings(normalisation="raw"), [0, 51, 255]),
        (InputSettings("rgb", "unit"), [1, 0.2, 0]),
    ):
        vector = embeddings.create(path, settings, device)(image, np.zeros(1, int), np.array([[0.0, 0, 9, 20]]), device)
        assert vector[0].tolist() == pytest.approx(expected, abs=1e-4)


def test_an_embedder_that_raw_pixels_saturate_gets_normalised_ones(tmp_path):
    frames, truth = street()
    nodes = [node("Tanh", ["image"], ["bounded"]), node("ReduceMean", ["bounded"], ["vector"], axes=[3], keepdims=0)]
    path = save(tmp_path / "a.onnx", nodes, {}, ["vector"], (1, 3, 32, 16))
    tracker = Tracker(FPS, embedder=path)
    tracker.update(frames[0], truth[0][:, 1:])
    assert tracker._pipeline.models.embedder.args[-1].normalisation == "imagenet"
