import csv

import pytest

from bench import accuracy
from tests.support import scores


def test_the_harness_scores_us_as_a_plain_run_does_and_a_peer_too(clip, tmp_path):
    pytest.importorskip("trackers")
    for name, original in {"video.mp4": clip.video, "det/det.txt": clip.detections, "gt/gt.txt": clip.labels}.items():
        (tmp_path / "street" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "street" / name).write_bytes(original.read_bytes())
    (tmp_path / "street" / "seqinfo.ini").write_text("[Sequence]\nframeRate=10\n")
    accuracy.main([str(tmp_path), "--trackers", "mcmc", "bytetrack", "--rates", "inf", "3", "--out", str(tmp_path)])
    hota = {
        (row["tracker"], row["rate"]): float(row["HOTA"]) for row in csv.DictReader((tmp_path / "scores.csv").open())
    }
    assert hota["mcmc", "3 Hz"] == pytest.approx(scores(clip.tracks, clip.truth)["HOTA"], abs=0.5)
    assert hota["bytetrack", "Every frame"] > 80 and "| mcmc |" in (tmp_path / "table.md").read_text()
    assert (tmp_path / "accuracy.png").stat().st_size > 5000
