"""`Result.certainty`: low where two people could be each other, and absent where there is no sampler."""

import csv
import json

import numpy as np
import pytest

import torchtrack
from tests.support import TRACKERS, follow, person
from torchtrack.io.outputs.writers import ResultFile

# Two people meet, stand on one spot and part, while a third walks alone.
APART = [*range(120, 0, -12), *[2] * 12, *range(12, 160, 12)]
MEETING = [[person(300 - x, 200), person(300 + x, 200), person(700 + 6 * n, 400)] for n, x in enumerate(APART)]


@pytest.mark.parametrize("name", ["mcmc", "tracklets"])
def test_a_meeting_is_doubtful_and_a_lone_walker_is_not(name):
    results = follow(MEETING, fps=5, tracker=name, detection={"context": False})
    lone, pair = (np.concatenate([r.certainty[(r.boxes[:, 0] > 600) == own] for r in results]) for own in (True, False))
    assert 0 <= pair.min() < 0.8 and lone.min() > pair.min() and 0.9 < lone.mean() <= 1
    assert results[3].certainty.min() > 0.8


@pytest.mark.parametrize("name", TRACKERS)
def test_files_and_frames_hold_certainty_or_say_that_there_is_none(tmp_path, name):
    results = follow(MEETING[:8], fps=5, tracker=name)
    for suffix in ("csv", "jsonl"):
        file = ResultFile(tmp_path / f"tracks.{suffix}")
        for result in results:
            file.write(result, None)
        file.close(True)
    cells = [row["certainty"] for row in csv.DictReader((tmp_path / "tracks.csv").read_text().splitlines())]
    frames = map(json.loads, (tmp_path / "tracks.jsonl").read_text().splitlines())
    values = [own["certainty"] for frame in frames for own in frame["people"]]
    column = torchtrack.to_dataframe(results, certainty=True)["certainty"]
    if name in ("mcmc", "tracklets"):
        expected = np.concatenate([result.certainty for result in results])
        np.testing.assert_allclose([np.array(cells, float), values, column], [expected] * 3, atol=1e-4)
    else:
        assert set(cells) == {""} and set(values) == {None} == {r.certainty for r in results} and column.isna().all()
