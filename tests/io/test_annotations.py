import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import assert_same, mot_rows, scores, write_rows
from torchtrack import InputError
from torchtrack.analytics.evaluation import as_annotations
from torchtrack.io.formats.annotations import read_annotations

HEADER = ["frame", "id", "bb_left", "bb_top", "bb_width", "bb_height", "conf", "x", "y", "z"]


def commas(rows):
    return [[str(value).replace(".", ",") for value in row] for row in rows]


FORMS = {
    "seven columns": lambda rows: ([row[:7] for row in rows], {}),
    "eight columns": lambda rows: ([row[:8] for row in rows], {}),
    "nine columns": lambda rows: ([row[:9] for row in rows], {}),
    "from zero": lambda rows: ([[row[0] - 1, *row[1:]] for row in rows], {}),
    "unsorted": lambda rows: (rows[::-1], {}),
    "only the frames detected on": lambda rows: ([row for row in rows if row[0] % 3 == 1], {}),
    "header": lambda rows: ([HEADER, *rows], {}),
    "title": lambda rows: ([HEADER, *rows], {"before": "Détections, camera 2\n\n", "encoding": "cp1252"}),
    "edges by name": lambda rows: (
        [
            ["Score", " Frame", "Right", "Bottom", "Left", "Top"],
            *([s, n, x + w, y + h, x, y] for n, _, x, y, w, h, s, *_ in rows),
        ],
        {"before": "Exported\n"},
    ),
    "byte-order mark": lambda rows: (rows, {"encoding": "utf-8-sig"}),
    "utf-16": lambda rows: (rows, {"encoding": "utf-16", "separator": "\t"}),
    "utf-16 unmarked": lambda rows: (rows, {"encoding": "utf-16-be"}),
    "crlf": lambda rows: (rows, {"end": "\r\n\r\n"}),
    "spaces": lambda rows: (rows, {"separator": "  "}),
    "comma and space": lambda rows: (rows, {"separator": ", ", "end": ",\n"}),
    "quoted": lambda rows: ([[f'"{value}"' for value in row] for row in rows], {}),
    "semicolons": lambda rows: (commas(rows), {"separator": ";", "before": "sep=;\n"}),
    "tabs with decimal commas": lambda rows: (commas(rows), {"separator": "\t"}),
    "scientific": lambda rows: ([[f"{value:.12e}" for value in row] for row in rows], {}),
    "scores to 128": lambda rows: ([[*row[:6], row[6] * 128] for row in rows], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_mot_rows(clip, tmp_path, form):
    rows, options = FORMS[form](mot_rows(clip.truth))
    assert_same(clip.track(clip.video, detections=write_rows(tmp_path / "det.txt", rows, **options)), clip.tracks)


@pytest.mark.parametrize(
    "change", [lambda row: row[:6], lambda row: [*row[:6], row[6] * 40 - 35]], ids=["no scores", "signed"]
)
def test_scores_missing_or_of_any_range(clip, tmp_path, change):
    path = write_rows(tmp_path / "det.txt", map(change, mot_rows(clip.truth)))
    assert scores(clip.track(clip.video, detections=path), as_annotations(clip.tracks))["IDF1"] > 95


def test_sparse_rows_need_no_schedule_and_missing_frames_are_bridged(clip, tmp_path):
    rows = mot_rows(clip.truth)
    sparse = write_rows(tmp_path / "sparse.txt", [row for row in rows if row[0] % 3 == 1])
    assert_same(clip.track(clip.video, detections=sparse, detect_every=None), clip.tracks)
    holed = write_rows(tmp_path / "holed.txt", [row for row in rows if not 12 <= row[0] <= 14])
    assert_same(clip.track(clip.video, detections=holed), clip.tracks, 1)


def test_town_centre_and_cvml_give_the_same_tracks(clip, tmp_path):
    rows = mot_rows(clip.truth, identities=True)
    expected = clip.track(clip.video, detections=write_rows(tmp_path / "det.txt", [row[:6] for row in rows]))
    edges = ",".join(part + edge for part in ("head", "body") for edge in ("Left", "Top", "Right", "Bottom"))
    top = write_rows(
        tmp_path / "a.top",
        [[i, n - 1, 1, 1, x, y, x + 5, y + 5, x, y, x + w, y + h] for n, i, x, y, w, h, *_ in rows],
        before=f"personNumber,frameNumber,headValid,bodyValid,{edges}\n",
    )
    frames = "".join(
        f'<frame number="{n - 1}"><objectlist><object id="{i}"><box xc="{x + w / 2}" yc="{y + h / 2}" w="{w}" '
        f'h="{h}"/></object></objectlist></frame>'
        for n, i, x, y, w, h, *_ in rows
    )
    (tmp_path / "a.xml").write_text(f'<?xml version="1.0" encoding="UTF-16"?><dataset>{frames}</dataset>', "utf-16")
    assert_same(clip.track(clip.video, detections=top), expected, 1e-3)
    assert_same(clip.track(clip.video, detections=tmp_path / "a.xml"), expected, 1e-3)


def test_real_files(data):
    cvml, mot = (
        read_annotations(data / "formats/PETS2009-S2L1.xml"),
        read_annotations(data / "sequences/PETS09-S2L1/gt/gt.txt"),
    )
    a, b = (np.lexsort((table.ids, table.frames)) for table in (cvml, mot))
    assert np.array_equal(cvml.ids[a], mot.ids[b]) and np.abs(cvml.boxes[a] - mot.boxes[b]).max() < 1.1
    top = data / "formats/TownCentre-first-500-frames.top"
    assert read_annotations(top).boxes[0].tolist() == [235.925, 770.142, 371.546, 1101.029]
    assert read_annotations(top, heads=True).boxes[0].tolist() == [270.828, 794.098, 309.037, 834.066]
    caviar = data / "formats/CAVIAR-mc1gt.xml"
    bodies, heads = read_annotations(caviar), read_annotations(caviar, heads=True)
    assert len(bodies.ids) == caviar.read_text().count("<object ") and len(heads.ids) == caviar.read_text().count(
        "<head "
    )
    assert bodies.boxes[bodies.rows_of(69)][0].tolist() == [65.5, 86.5, 92.5, 105.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,-1,5,5,9,20\n2,-1,5,five,9,20\n", "line 2: expected numbers"),
        ("1,-1,5,5,9,20\n2,-1,5,5\n", "line 2: fewer than 6"),
        ("1,2,3,4\n", "4 columns"),
        ("1,-1,5,5,5,5,9,5,20,5,0,9,-1,-1,-1\n", "15 columns"),
        ('// note\n{"a": 1, "b": 2, "c": 3, "d": 4}\n', "has the columns a, b, c, d"),
        ("1.5,-1,5,5,9,20\n", "not a whole number"),
        ("9999999999999,-1,5,5,9,20\n", "0 to 1000000000000"),
        ("1,-1,5,5,9,20\n" * 5001, "limit is 5000"),
        ("hello\nworld\n", "no rows of numbers"),
        ("<a>" * 100_000, "deeper than the limit"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("<dataset><frame>", "not valid XML"),
        ("<Camera/>", "no <frame>"),
        ('{"version": 9}', "version 9"),
        ("\x89PNG\0\0\0\r", "not a text file"),
    ],
    ids=lambda value: value[:24],
)
def test_ambiguous_or_excessive_files_name_the_cause(tmp_path, text, cause):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_annotations(tmp_path / "bad.txt")


PROPERTY = settings(derandomize=True, deadline=None, max_examples=150, database=None)
number = st.integers(-99999, 99999).map(lambda n: n / 100)


@PROPERTY
@given(
    st.lists(
        st.tuples(st.integers(1, 500), st.integers(1, 9), number, number, number, number, number),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([",", ";", " ", "\t", " , "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_spelling_of_rows_reads_back(tmp_path_factory, rows, separator, encoding, end):
    table = read_annotations(write_rows(tmp_path_factory.getbasetemp() / "rows.txt", rows, separator, end, encoding))
    expected = np.array(sorted(rows, key=lambda row: row[0]))
    found = np.c_[
        table.frames + 1, table.ids, table.boxes[:, :2], table.boxes[:, 2:] - table.boxes[:, :2], table.scores
    ]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@PROPERTY
@given(st.binary(max_size=60) | st.text('0123456789,;. \t\n-e"<>{}naif', max_size=80).map(str.encode))
def test_any_bytes_are_read_or_refused(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "noise.txt").write_bytes(content)
    with contextlib.suppress(InputError):
        table = read_annotations(path)
        assert (np.diff(table.frames) >= 0).all() and table.boxes.shape == (len(table.frames), 4)


@pytest.mark.parametrize("name", ["hard hat worker", "adult; seated"])
def test_a_class_name_does_not_hide_the_first_rows(tmp_path, name):
    (tmp_path / "a.txt").write_text(f"1,-1,10.5,20,30,80,0.9,{name}\n2,-1,12.5,21,30,80,0.8,car\n")
    found = read_annotations(tmp_path / "a.txt")
    assert found.frames.tolist() == [0, 1] and set(found.names.values()) == {name, "car"}


def test_a_quoted_number_with_a_comma_is_refused(tmp_path):
    (tmp_path / "a.txt").write_text('1,1,"1,577",594,62,239,1,1,1\n')
    with pytest.raises(InputError, match="line 1: expected numbers"):
        read_annotations(tmp_path / "a.txt")


def test_a_note_on_some_rows_names_no_class(tmp_path):
    (tmp_path / "a.txt").write_text("1,1,5,5,9,20,1,1,0.5,occluded\n2,1,5,5,9,20,1,1,1\n")
    found = read_annotations(tmp_path / "a.txt")
    assert found.classes.tolist() == [1, 1] and not found.names
