"""Where a drawing goes in a config, and what becomes of the rest of the file."""

import os
import stat
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from torchtrack import config
from torchtrack.core.errors import InputError
from torchtrack.editor.document import Document
from torchtrack.editor.shapes import Shape, merged, of_kind
from torchtrack.io.formats.calibration_files import read_calibration
from torchtrack.io.sources.cameras import list_cameras

DOOR = Shape("lines", "door", ((100, 190), (100, 20.5)))
QUEUE = Shape("zones", "queue", ((20, 20), (90, 20), (90, 90)))
SCREEN = Shape("ignore", "", ((200, 20), (290, 20), (290, 90)))
CORNERS = {(0, 0): (10, 190), (5, 0): (310, 190), (5, 9): (250, 90), (0, 9): (70, 90)}
POINTS = [Shape("ground", f"p{n}", (pixel,), None, place) for n, (place, pixel) in enumerate(CORNERS.items())]
OWN = """\
# The shop
latency = 2  # seconds

# By the street
[[lines]]
name = "door"  # the main one
points = [[100, 190], [100, 20.5]]

# Tills
[[zones]]
name = "queue"
points = [[0.1, 0.1], [0.5, 0.1], [0.5, 0.5]]

# Staff only
[[lines]]
name = "back"
points = [[200, 190], [200, 20]]

# Tuned in May
[mcmc]
memory = 20
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        (tmp_path / f"{name}.mp4").touch()
    return tmp_path / "site.toml"


def save(path, sources, **changes):
    """Each of `changes` is a camera's shapes, or a function of those that it has."""
    document = Document.read(path, sources)
    drawing = {name: own(document.drawing[name]) if callable(own) else own for name, own in changes.items()}
    document.with_drawing(drawing, dict.fromkeys(document.cameras, (192, 320))).write(path)
    return Document.read(path, sources).drawing


def test_a_lone_source_is_drawn_on_at_the_top_of_a_new_file(path):
    drawing = save(path, ["a.mp4"], a=[DOOR, QUEUE, SCREEN, *POINTS])
    assert drawing == {"a": [DOOR, QUEUE, SCREEN, *(replace(point, frame=(320, 192)) for point in POINTS)]}
    settings = config.load(path)
    assert (
        not settings.cameras and settings.lines[0].points == DOOR.points and path.read_text().startswith("version = 1")
    )
    found = read_calibration(settings.calibration).to_ground(np.array([*CORNERS.values()], float))
    np.testing.assert_allclose(found, [*CORNERS], atol=1e-4)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_all_else_in_the_file_stays_as_it_is(path, encoding, end):
    path.write_text(OWN, encoding, newline=end)

    def change(shapes):
        door, back, queue = shapes
        assert queue.pixels((192, 320)).tolist()[2] == [160, 96]
        return [replace(back, points=((1, 2), (3, 44))), replace(door, name="front"), replace(queue, name="tills")]

    save(path, ["a.mp4"], a=change)
    expected = OWN.replace('"door"', '"front"').replace("[[200, 190], [200, 20]]", "[[1, 2], [3, 44]]")
    assert path.read_bytes() == expected.replace('"queue"', '"tills"').replace("\n", end).encode(encoding)
    save(path, ["a.mp4"], a=[])
    text = path.read_text(encoding)
    assert tomllib.loads(text) == {"latency": 2, "mcmc": {"memory": 20}} and text.count("#") == OWN.count("#")


def test_several_sources_become_cameras_once(path, tmp_path):
    path.write_text(OWN)
    (tmp_path / "sub").mkdir()
    os.chdir(tmp_path / "sub")
    save(path, ["../a.mp4", "../b.mp4"], a=lambda shapes: [*shapes[1:], SCREEN])
    drawing = save(path, [str(tmp_path / "b.mp4")], b=lambda shapes: of_kind(shapes, "lines"))
    assert list(drawing) == ["b"] and path.read_text().startswith(OWN)
    assert [own["source"] for own in tomllib.loads(path.read_text())["cameras"]] == ["a.mp4", "b.mp4"]
    (_, _, a), (_, _, b) = list_cameras(config.load(path), [])
    assert ([line.name for line in a.lines], len(a.zones), len(a.ignore)) == (["back"], 1, 1)
    assert ([line.name for line in b.lines], b.zones, b.ignore) == (["door", "back"], (), ())


def test_cameras_on_one_line_can_be_drawn_on(path):
    path.write_text('cameras = [{ source = "a.mp4", start = 00:00:01 }, { source = "b.mp4" }]  # both')
    drawing = save(path, [], b=[DOOR, *POINTS])
    assert [len(shapes) for shapes in drawing.values()] == [0, 5] and "# both" in path.read_text()
    assert list_cameras(config.load(path), [])[0][2].start == 1


def test_points_from_a_file_are_shared_by_place_and_the_file_is_left_alone(path, tmp_path):
    rows = [f"{u},{v},{x},{y}\n" for (x, y), (u, v) in CORNERS.items()]
    (tmp_path / "a.csv").write_text("".join(rows))
    (tmp_path / "b.csv").write_text("".join(rows[::-1]))
    path.write_text("".join(f'[[cameras]]\nsource = "{n}.mp4"\ncalibration = "{n}.csv"\n' for n in "ab"))
    drawing = save(path, [], a=lambda points: [replace(points[0], points=((12, 188),)), *points[1:]])
    assert [point.name for point in drawing["a"]] == [point.name for point in drawing["b"]][::-1]
    assert drawing["a"][0].points == ((12, 188),) and (tmp_path / "a.csv").read_text() == "".join(rows)
    assert '# calibration = "a.csv"' in path.read_text() and '\ncalibration = "b.csv"' in path.read_text()
    assert save(path, [], a=[])["a"] == []


def test_points_of_another_frame_size_keep_their_place_in_the_picture(path):
    image, ground = [[2 * u, 2 * v] for u, v in CORNERS.values()], [*map(list, CORNERS)]
    path.write_text(f"[calibration]\n{image = }\n{ground = }  # taped\nimage_width = 640\nimage_height = 384\n")
    [points] = save(path, ["a.mp4"], a=lambda points: [replace(points[0], name="gate"), *points[1:]]).values()
    assert [tuple(point.pixels((192, 320))[0]) for point in points] == [*CORNERS.values()]
    assert points[0].name == "gate" and f"{ground}  # taped" in path.read_text()


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ([DOOR, replace(DOOR, points=((1, 1), (50, 50)))], "two lines have the same name"),
        ([replace(DOOR, name=" ")], "has no name"),
        ([replace(DOOR, points=((5, 5), (5, 5)))], "two different points"),
        ([replace(QUEUE, points=DOOR.points)], "at least three points"),
        (POINTS[:3], "at least four ground points, not 3"),
        ([*POINTS[:3], replace(POINTS[3], metres=(0, None))], "'p3' has no place"),
        ([*POINTS[:3], replace(POINTS[3], metres=(2, 0))], "no three in a line"),
        (
            [replace(point, metres=POINTS[n].metres) for point, n in zip(POINTS, (1, 0, 2, 3), strict=True)],
            "straddle the horizon",
        ),
    ],
)
def test_a_drawing_that_track_would_refuse_is_not_saved(path, shapes, cause):
    with pytest.raises(InputError, match=f"^b: .*{cause}"):
        save(path, ["a.mp4", "b.mp4"], b=shapes)
    assert not path.exists()


def test_a_file_keeps_its_permissions_and_its_link(path, tmp_path):
    (real := tmp_path / "real.toml").write_text(OWN)
    real.chmod(0o640)
    path.symlink_to(real)
    save(path, ["a.mp4"], a=[SCREEN])
    assert path.is_symlink() and "[[ignore]]" in real.read_text() and stat.S_IMODE(real.stat().st_mode) == 0o640
    save(secret := tmp_path / "new.toml", ["a.mp4", "rtsp://viewer:hunter2@127.0.0.1:9/live"])
    assert "hunter2" in secret.read_text() and stat.S_IMODE(secret.stat().st_mode) == 0o600


def test_a_write_that_fails_leaves_the_file_whole(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path.write_text(OWN)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        save(path, ["a.mp4"], a=[])
    assert path.read_text() == OWN and list(path.parent.glob("site*")) == [path]


def test_merging_loses_nothing_of_either_side():
    mine, theirs = (replace(DOOR, points=((x, 0), (x, 99))) for x in (1, 2))
    base = {"a": [DOOR, QUEUE, SCREEN], "gone": [DOOR]}
    found = merged(base, base | {"a": [mine, SCREEN, POINTS[0]]}, {"a": [theirs, QUEUE], "new": [DOOR]})
    assert found == {"a": [theirs, replace(mine, name="door 2"), POINTS[0]], "new": [DOOR]}
    with pytest.raises(InputError, match="no longer has the camera 'gone'"):
        merged(base, base | {"gone": []}, {"a": []})
