"""`eval` against TrackEval itself, on files as each benchmark and tool writes them."""

import json

import numpy as np
import pytest

from tests.support import write_rows


def sequence(folder, classes=(1, 1, 2, 6, 7, 3), ending=lambda kind: [int(kind == 1), kind, 0.8], seed=0):
    """Writes labels, and returns a result with misses, a switch and a box on everything."""
    random = np.random.default_rng(seed)
    rows = [[n, i, 90 * i + n, 50, 40, 100, *ending(kind)] for n in range(1, 21) for i, kind in enumerate(classes, 1)]
    (folder / "gt").mkdir(parents=True)
    write_rows(folder / "gt/gt.txt", rows)
    (folder / "seqinfo.ini").write_text(f"[Sequence]\nname={folder.name}\nseqLength=20\n")
    return [
        [n, i + 9 * (n > 12 and i == 1), x + round(random.normal(0, 4), 2), y, w, h, 1, -1, -1, -1]
        for n, i, x, y, w, h, *_ in rows
        if random.random() < 0.9
    ]


def by_trackeval(folder, results, benchmark):
    import trackeval

    quiet, names = {"PRINT_CONFIG": False}, [path.name for path in folder.iterdir()]
    places = {"GT_FOLDER": str(folder), "TRACKERS_FOLDER": str(results.parent), "TRACKERS_TO_EVAL": [results.name]}
    rules = {"BENCHMARK": benchmark, "SEQ_INFO": dict.fromkeys(names), "SKIP_SPLIT_FOL": True, "TRACKER_SUB_FOLDER": ""}
    silent = dict.fromkeys(
        ["PRINT_RESULTS", "TIME_PROGRESS", "OUTPUT_SUMMARY", "OUTPUT_DETAILED", "PLOT_CURVES"], False
    )
    evaluator = trackeval.Evaluator(quiet | silent | {"LOG_ON_ERROR": None})
    metrics = [trackeval.metrics.HOTA(), trackeval.metrics.CLEAR(quiet), trackeval.metrics.Identity(quiet)]
    found = evaluator.evaluate([trackeval.datasets.MotChallenge2DBox(quiet | places | rules)], metrics)[0]
    both = found["MotChallenge2DBox"][results.name]["COMBINED_SEQ"]["pedestrian"]
    return [100 * both["HOTA"]["HOTA"].mean(), 100 * both["CLEAR"]["MOTA"], 100 * both["Identity"]["IDF1"]]


@pytest.mark.parametrize(
    ("year", "ending"),
    [
        ("MOT15", lambda kind: [int(kind != 3), -1, -1, -1]),
        ("MOT15", lambda kind: [1, kind, 12, 0]),
        ("MOT16", lambda kind: [int(kind == 1), kind, 0.8]),
        ("MOT17", lambda kind: [int(kind == 1), kind, 0.8, -1]),
        ("MOT17", lambda kind: [int(kind == 1), kind, 1, 5, 0.25, 7]),
        ("MOT20", lambda kind: [int(kind == 1), kind, 0.8]),
    ],
)
def test_a_folder_scores_as_trackeval_does(cli, tmp_path, capsys, year, ending):
    (results := tmp_path / "results").mkdir()
    for n in (1, 2):
        name = f"{'street' if year == 'MOT15' else year}-0{n}"
        write_rows(results / f"{name}.txt", sequence(tmp_path / "train" / name, ending=ending, seed=n))
    found = json.loads(cli("eval", tmp_path / "train", results, "--json")[1])
    assert [found[key] for key in ("HOTA", "MOTA", "IDF1")] == pytest.approx(
        by_trackeval(tmp_path / "train", results, year)
    )
    capsys.readouterr()
    alone = json.loads(cli("eval", tmp_path / "train" / name / "gt/gt.txt", results / f"{name}.txt", "--json")[1])
    assert alone == found["sequences"][name]
    (results / f"{name}.txt").unlink()
    assert f"one result for {name}" in cli("eval", tmp_path / "train", results)[2]


@pytest.mark.parametrize("ending", [[], [0.5, 3, 17], [0.5, "person"], [1, -1, -1, -1, 0], [0.5, *[0.125] * 130]])
def test_whatever_follows_a_results_box(cli, tmp_path, ending):
    rows = sequence(tmp_path / "a")
    plain, odd = (
        write_rows(tmp_path / "a.txt", rows),
        write_rows(tmp_path / "b.txt", [row[:6] + ending for row in rows]),
    )
    assert cli("eval", tmp_path / "a", odd) == cli("eval", tmp_path / "a", plain)


def test_rules_can_be_named_and_a_result_must_fit_its_sequence(cli, tmp_path):
    rows = sequence(tmp_path / "a")
    command = ["eval", tmp_path / "a", write_rows(tmp_path / "a.txt", rows), "--json"]
    assert json.loads(cli(*command, "--benchmark", "MOT20")[1])["precision"] > json.loads(cli(*command)[1])["precision"]
    write_rows(tmp_path / "a.txt", [*rows, [21, *rows[0][1:]]])
    assert "has only 20" in cli(*command)[2]


def test_cvat_exports_are_read_by_their_labels(cli, tmp_path):
    result = [row for row in sequence(tmp_path / "a", (1, 2, 15), lambda kind: [1, kind, 1.0]) if row[1] == 3]
    labels = ["car", "worker", *"abcdefghijkl", "Person"]
    (tmp_path / "a/gt/labels.txt").write_text("\r\n".join(labels))
    tracks = "".join(
        f'<track id="{i}" label="{labels[kind - 1]}">'
        + "".join(
            f'<box frame="{n - 1}" xtl="{90 * i + n}" ytl="50" xbr="{90 * i + n + 40}" ybr="150" '
            f'outside="{int(n > 20)}"/>'
            for n in range(1, 22)
        )
        + "</track>"
        for i, kind in enumerate((1, 2, 15), 1)
    )
    (tmp_path / "a.xml").write_text(f"<annotations><version>1.1</version>{tracks}</annotations>")
    path = write_rows(tmp_path / "a.txt", result)
    for truth in (tmp_path / "a", tmp_path / "a.xml"):
        people, both = (
            json.loads(cli("eval", truth, path, "--json", *more)[1]) for more in ([], ["--classes", "person,worker"])
        )
        assert (people["precision"], people["recall"], both["recall"]) == pytest.approx(
            (100, 5 * len(result), 2.5 * len(result))
        )
    assert "choose with --classes from car" in cli("eval", tmp_path / "a", path, "--classes", "dog")[2]


def test_trackeval_takes_calibrated_results_in_the_mot_format(cli, tmp_path):
    rows = sequence(tmp_path / "train/a", (1, 1))
    write_rows(tmp_path / "ground.csv", [[0, 0, 0, 0], [99, 0, 9, 0], [99, 99, 9, 9], [0, 99, 0, 9]])
    options = ["--calibration", tmp_path / "ground.csv", "--format", "mot", "--out", tmp_path / "results/a.txt"]
    assert cli("track", "--detections", write_rows(tmp_path / "det.txt", rows), "--fps", 10, *options)[0] == 0
    assert by_trackeval(tmp_path / "train", tmp_path / "results", "MOT17")[1] > 90
