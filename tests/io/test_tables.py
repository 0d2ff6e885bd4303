"""Detections as other programs save them: named columns, JSON and YOLO's labels."""

import json

import cv2
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtrack
from tests.support import FPS, scores, write_rows
from torchtrack import InputError
from torchtrack.io.formats.annotations import read_annotations

BOXES = [[10.5, 20, 40.5, 120], [14.5, 22, 44.5, 122]]
SPELLINGS = {
    "xyxy": ["x1 y1 x2 y2", "x0 y0 x1 y1", "xmin ymin xmax ymax", "X_Min Y_Min X_Max Y_Max", "xtl ytl xbr ybr"],
    "xywh": ["x y w h", "bb_left bb_top bb_width bb_height", "bbox_x bbox_y bbox_w bbox_h", "Left(px) Top(px) W H"],
    "centres": ["xc yc w h", "x_center y_center width height", "centerX centerY boxWidth boxHeight"],
}


def values(kind, x, y, right, bottom):
    size = [right - x, bottom - y]
    return {"xyxy": [x, y, right, bottom], "xywh": [x, y, *size], "centres": [x + size[0] / 2, y + size[1] / 2, *size]}[
        kind
    ]


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    st.sampled_from([(kind, names) for kind, spellings in SPELLINGS.items() for names in spellings]),
    st.sampled_from(["frame", "frame_id", "FrameNumber", "frame_idx"]),
    st.sampled_from(["score", "conf", "Confidence"]),
    st.permutations(range(8)) | st.just(range(8)),
    st.sampled_from([",", ";", "\t", " ", ", "]),
    st.sampled_from(["", "# ", "Camera 2\n\n", "# columns: "]),
)
def test_named_columns_in_any_order_and_spelling(tmp_path_factory, box, frame, score, order, separator, before):
    kind, names = box
    rows = [[frame, "track_id", *names.split(), score, "image_width"]]
    rows += [[n, 7, *values(kind, *own), 0.75, 640] for n, own in enumerate(BOXES, 1)]
    rows = [[row[place] for place in order] for row in rows]
    table = read_annotations(write_rows(tmp_path_factory.getbasetemp() / "named.csv", rows, separator, before=before))
    assert (table.frames.tolist(), table.ids.tolist(), table.boxes.tolist()) == ([0, 1], [7, 7], BOXES)
    assert table.scores.tolist() == [0.75] * 2


@pytest.mark.parametrize(
    "save",
    [
        lambda table, path: table.to_csv(path),
        lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
        lambda table, path: table.to_json(path, orient="records", indent=2),
        lambda table, path: table.to_json(path, orient="records", lines=True),
    ],
)
def test_a_data_frame_with_classes_gaps_and_spaces_in_its_names(tmp_path, save):
    rows = [[1, *BOXES[0], None, 0, "person"], [2, *[None] * 7], [3, *BOXES[1], None, 2, "car, parked"]]
    header = ["Frame Number", "x min", "y min", "x max", "y max", "tracker id", "class", "name"]
    save(pd.DataFrame(rows, columns=header), tmp_path / "a")
    table = read_annotations(tmp_path / "a")
    assert (table.frames.tolist(), table.ids.tolist(), table.boxes.tolist()) == ([0, 2], [-1, -1], BOXES)
    assert table.classes.tolist() == [0, 2] and table.names == {0: "person", 2: "car, parked"}


def test_supervisions_own_csv(tmp_path):
    supervision = pytest.importorskip("supervision")
    with supervision.CSVSink(str(tmp_path / "a.csv")) as sink:
        for n, box in enumerate(BOXES):
            sink.append(supervision.Detections(np.array([box]), confidence=np.array([0.5])), {"frame_index": n})
    table = read_annotations(tmp_path / "a.csv")
    assert (table.frames.tolist(), table.boxes.tolist(), table.scores.tolist()) == ([0, 1], BOXES, [0.5] * 2)


@pytest.mark.parametrize("title", ["# score over 0.5, class person, frame width 640 and height 480", "Class and frame"])
def test_a_title_is_no_header(tmp_path, title):
    table = read_annotations(write_rows(tmp_path / "a.txt", [[1, -1, 5, 5, 9, 20]], before=f"{title}\n"))
    assert table.boxes.tolist() == [[5, 5, 14, 25]]


def test_a_named_box_wins_over_columns_that_could_be_mots(tmp_path):
    (tmp_path / "a.csv").write_text("frame,id,t,u,v,area,score,x1,y1,x2,y2\n1,7,1,2,3,4,0.5,5,5,9,20\n")
    assert read_annotations(tmp_path / "a.csv").boxes.tolist() == [[5, 5, 9, 20]]


def test_text_cells_lose_no_row(tmp_path):
    (tmp_path / "a.csv").write_text('colour,frame,x1,y1,x2,y2\n#f00,1,5,5,9,20\n# a note\n"two\nlines",2,5,5,9,20\n')
    assert read_annotations(tmp_path / "a.csv").frames.tolist() == [0, 1]


RECORDS = [{"version": 3, "frame": n, "people": [{"id": 7, "box": box, "score": 1}]} for n, box in enumerate(BOXES, 1)]
LINES = "\n".join(map(json.dumps, RECORDS))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        f"# yard, Monday\n{LINES}",
        f"// note\n{LINES}\n// end",
        f"Yard camera\n\n{json.dumps(RECORDS)}",
        "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    ],
)
def test_our_records_however_they_were_saved_again(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    table = read_annotations(tmp_path / "a.json")
    assert (table.frames.tolist(), table.ids.tolist(), table.boxes.tolist()) == ([0, 1], [7, 7], BOXES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x1,y1,x2,y2\n0.1,5,5,9,20\n", "none for the frame's number"),
        ("frame,id,cx,cy,score,area\n1,1,5,5,9,20\n", "none for a box"),
        ("id,frame,a,b,c,d\n1,1,5,5,9,20\n", "none for a box"),
        ("# time id x1 y1 x2 y2\n1 1 5 5 9 20\n", "none for the frame's number"),
        ("frame,x1,y1,x2,y2,x1\n1,5,5,9,20,6\n", "two columns named x1"),
        ("frame,x1,y1,x2,y2\n1,5,5,9,20\n2,5,five,9,20\n", "line 3: .* y1 is 'five'"),
        ("frame,x1,y1,x2,y2\n1,5,5,9,20\n2,5,5\n", "line 3: .* not whole"),
        ("frame,x1,y1,x2,y2\n1,5,5,5,5,9,20\n", "more cells"),
        ('frame,x1,y1,x2,y2,note\n1,5,5,9,20,"a\n2,5,5,9,20,b\n', "quote is not closed"),
        (json.dumps(RECORDS)[:-1], "cut short"),
        (LINES[:-9], "line 2: not valid JSON"),
        ("[[1, -1, 5, 5, 9, 20]]", "named fields"),
        ('[{"image_id": 1, "bbox": [5, 5, 9, 20]}]', "image_id, bbox, and none for a box"),
        ("1,-1,5,5,9,20," * 100_000, "line 1 has 1,400,000 characters"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_read_names_the_cause(tmp_path, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_annotations(tmp_path / "a")


def test_settings_of_an_absurd_size_are_refused_unread(tmp_path):
    (tmp_path / "a.toml").write_text("a = 1\n" * 10**6)
    for option in ("config", "calibration"):
        with pytest.raises(InputError, match="too large"):
            torchtrack.Tracker(**{option: tmp_path / "a.toml"})


def box(x, y, right, bottom):
    return values("centres", x, y, right, bottom)


def outline(x, y, right, bottom):
    return [x, y, right, y, right, bottom, x, bottom]


YOLO_ROWS = {
    "boxes": lambda shares, n: box(*shares),
    "scores": lambda shares, n: [*box(*shares), 0.9],
    "identities": lambda shares, n: [*box(*shares), n + 1],
    "both": lambda shares, n: [*box(*shares), 0.9, n + 1],
    "some identities": lambda shares, n: [*box(*shares), 0.9, *[n + 1] * (n > 0)],
    "poses": lambda shares, n: [*box(*shares), *[0.5] * 51, 0.9],
    "rotated": lambda shares, n: [*outline(*shares), 0.9],
    "outlines": lambda shares, n: [*outline(*shares), *shares[:2] * n, 0.9],
}


def write_labels(folder, truth, name, row=YOLO_ROWS["scores"]):
    folder.mkdir(exist_ok=True)
    for number, people in enumerate(truth, 1):
        shares = (people[:, 1:] / [320, 192, 320, 192]).tolist()
        write_rows(folder / f"{name(number)}.txt", [[0, *row(own, n)] for n, own in enumerate(shares)], " ")
    return folder


@pytest.mark.parametrize("form", YOLO_ROWS)
def test_each_task_of_yolo(clip, tmp_path, form):
    table = read_annotations(write_labels(tmp_path, clip.truth, "door_{}".format, YOLO_ROWS[form]))
    np.testing.assert_allclose(table.boxes * [320, 192, 320, 192], np.concatenate(clip.truth)[:, 1:], atol=1e-6)
    assert set(table.scores) == {1 if form in ("boxes", "identities") else 0.9} and table.length == 30


def test_yolo_labels_are_matched_to_their_source(clip, tmp_path, caplog):
    labels = write_labels(tmp_path / "labels", clip.truth, "clean_{}".format)
    write_labels(labels, clip.truth[::-1], "other_{}".format)
    for path in labels.iterdir():
        path.write_text(path.read_text() + "2 0.5 0.2 0.2 0.2 0.9\n")
    assert scores(clip.track(clip.video, detections=labels), clip.truth)["MOTA"] > 95
    assert "dropping detections of class 2" in caplog.text
    counted_from_zero = write_labels(tmp_path / "cvat", clip.truth, lambda n: f"frame_{n - 1:06}")
    assert scores(clip.track(clip.video, detections=counted_from_zero), clip.truth)["MOTA"] > 95

    (images := tmp_path / "images").mkdir()
    for n, frame in enumerate(clip.frames, 1):
        cv2.imwrite(str(images / f"IMG_{500 + 7 * n}.png"), frame)
    write_labels(images, clip.truth, lambda n: f"IMG_{500 + 7 * n}")
    (images / "classes.txt").write_text("pedestrian\n")
    assert scores(clip.track(images, detections=images, fps=FPS, classes="pedestrian"), clip.truth)["MOTA"] > 95

    for source, folder, cause in ((None, counted_from_zero, "give their video"), (images, labels, "clean, other")):
        with pytest.raises(InputError, match=cause):
            clip.track(source, detections=folder, fps=FPS)
    (counted_from_zero / "frame_000003.txt").write_text("0 120 80 40 100 0.9")
    with pytest.raises(InputError, match=r"frame_000003\.txt, line 1: YOLO labels are shares"):
        clip.track(clip.video, detections=counted_from_zero)
