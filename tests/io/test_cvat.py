"""Results as CVAT's XML for video."""

from xml.etree import ElementTree

import pytest
import torch

from torchtrack import Result
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.outputs.cvat import CvatFile

PRESENT = {1: range(40), 2: [*range(3, 9), *range(25, 31)]}


def shown(path, frames):
    """Each track's frames as CVAT shows them: a box lasts until the next, unless it is `outside`."""
    tracks = []
    for track in ElementTree.parse(path).getroot().iter("track"):
        keys = {int(box.get("frame")): box.get("outside") == "0" for box in track}
        assert list(keys) == sorted(keys) and len(keys) == len(track) and max(keys) < frames
        assert all(box.get("keyframe") == "1" and box.get("occluded") == "0" for box in track)
        tracks.append([n for n in range(min(keys), frames) if keys[max(key for key in keys if key <= n)]])
    return tracks


def written(path, cut):
    file = CvatFile(path, lambda _: "a <b> & c", lambda: cut)
    for n in range(40):
        ids = torch.tensor([identity for identity, frames in PRESENT.items() if n in frames])
        file.write(Result(n, n / 10, ids, torch.tensor([[n, 0, n + 9, 30.0]] * len(ids)), torch.ones(len(ids))), None)
    return file


@pytest.mark.parametrize("cut", [False, True])
def test_a_track_for_each_person_shows_only_where_they_are(tmp_path, cut):
    written(tmp_path / "a.xml", cut).close(True)
    assert shown(tmp_path / "a.xml", 99 if cut else 40) == [list(frames) for frames in PRESENT.values()]
    table = read_annotations(tmp_path / "a.xml")
    assert table.boxes[:, 0].tolist() == table.frames.tolist() and table.names == {0: "a <b> & c"}
    assert [path.name for path in tmp_path.iterdir()] == ["a.xml"]


def test_a_kill_leaves_whole_xml_with_all_but_the_last_second(tmp_path):
    file = written(tmp_path / "a.xml", False)
    assert 30 <= read_annotations(tmp_path / "a.partial.xml").length < 40
    file.close(False)
    assert read_annotations(tmp_path / "a.partial.xml").length == 40 and not (tmp_path / "a.xml").exists()


def test_from_the_command_line(cli, clip, tmp_path):
    command = ["track", clip.video, "--detections", clip.detections, "--end", 2, "--out"]
    assert cli(*command, tmp_path, "--format", "xml")[0] == cli(*command, tmp_path / "a.txt")[0] == 0
    assert '"MOTA": 100' in cli("eval", tmp_path / "clean.xml", tmp_path / "a.txt", "--json")[1]
    assert max(map(max, shown(tmp_path / "clean.xml", 30))) == 19
    root = ElementTree.parse(tmp_path / "clean.xml").getroot()
    assert [root.findtext(path) for path in ("version", ".//label/name", ".//width")] == ["1.1", "person", "320"]
