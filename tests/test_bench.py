import numpy as np
import pandas as pd
import pytest

from bench import accuracy
from bench.peers import tidy
from tests.support import scores


def test_the_harness_scores_us_as_a_plain_run_does_and_a_peer_too(clip, tmp_path):
    pytest.importorskip("trackers")
    for name, original in {"video.mp4": clip.video, "det/det.txt": clip.detections, "gt/gt.txt": clip.labels}.items():
        (tmp_path / "street" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "street" / name).write_bytes(original.read_bytes())
    (tmp_path / "street" / "seqinfo.ini").write_text("[Sequence]\nframeRate=10\n")
    accuracy.main([str(tmp_path), "--trackers", "mcmc", "bytetrack", "--rates", "inf", "3", "--out", str(tmp_path)])
    hota = pd.read_csv(tmp_path / "scores.csv").set_index(["tracker", "output", "rate"]).HOTA
    for output, results in {"offline": clip.tracks, "online": clip.track(clip.video, latency=0)}.items():
        assert hota["mcmc", output, "3 Hz"] == pytest.approx(scores(results, clip.truth)["HOTA"], abs=0.5)
    assert hota["bytetrack", "online", "Every frame"] > 80 and hota["bytetrack", "offline", "Every frame"] > 80
    assert "| Best of the peers, online |" in (tmp_path / "table.md").read_text()
    assert (tmp_path / "accuracy.png").stat().st_size > 5000


def test_a_peers_tracks_are_tidied():
    def track(identity, frames, jitter=0):
        return [[n, identity, *np.add([2 * n, 0, 2 * n + 10, 30], jitter * (-1) ** n)] for n in frames]

    rows = tidy(np.array(track(1, range(4)) + track(2, [0, 1, 22, 44, 45]) + track(3, range(30), 3), float), fps=10)
    brief, gapped, shaky = (rows[rows[:, 1] == identity] for identity in (1, 2, 3))
    assert not len(brief) and gapped[:, 0].tolist() == [*range(23), 44, 45]
    np.testing.assert_allclose(shaky[7:-7, 2], 2 * shaky[7:-7, 0], atol=0.05)
