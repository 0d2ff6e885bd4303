"""The command and its server, asked as the page asks."""

import json
import os
import re
import socket

import cv2
import numpy as np
import psutil
import pytest

from tests.editor.support import MARKUP, Client, command, in_process, shape
from tests.engine import servers
from torchtrack.editor import ground
from torchtrack.io.formats.calibration_files import read_calibration
from torchtrack.io.synthetic.site import SIZE, Avenue

DOOR = shape("lines", "door", (160, 192), (160, 0))
QUEUE = shape("zones", MARKUP, (100, 90), (220, 90), (220, 192), (100, 192))
SCREEN = shape("ignore", "", (0, 168), (320, 168), (320, 192), (0, 192))


@pytest.fixture
def client(clip, path):
    with in_process(path, clip.video) as address:
        yield Client(address)


def test_nothing_is_answered_without_the_token(client, path):
    before, token = path.read_text(), client.root.strip("/")
    body = json.dumps({"revision": 0, "drawing": {"clean": [DOOR]}})
    assert len(token) >= 32
    for root in ("/", "//", f"/{token[:-1]}/", f"/{token}x/", f"/{token.swapcase()}/", "/%C3%A9/", f"/x/{token}/"):
        for method, name in (("GET", ""), ("GET", "main.js"), ("GET", "still?camera=clean&at=0"), ("POST", "save")):
            status, text, _ = client.request(method, root + name, body if method == "POST" else None)
            assert status == 403 and token.encode() not in text
    assert path.read_text() == before and client.request("POST", client.root + "save", body)[0] == 200


def test_only_this_machines_names_and_this_page_are_answered(client):
    def status(method, **headers):
        name, body = ("status", '{"camera": ""}') if method == "POST" else ("", None)
        return client.request(method, client.root + name, body, **headers)[0]

    port = client.host.partition(":")[2]
    for host in (f"other.test:{port}", f"127.0.0.1.other.test:{port}", "localhost.test", "a@127.0.0.1", ""):
        assert status("GET", Host=host) == status("POST", Host=host, Origin=f"http://{host}") == 403
    for origin in ("http://other.test", "null", "http://127.0.0.1:1", f"https://{client.host}", ""):
        assert status("GET", Origin=origin) == status("POST", Origin=origin) == 403
    assert status("POST", Origin=None) == 403
    for host in (client.host, "localhost:8000"):  # the second is a tunnel's end
        assert status("GET", Host=host) == status("POST", Host=host, Origin=f"http://{host}") == 200
    listening = [own.laddr for own in psutil.Process().net_connections() if own.status == "LISTEN"]
    assert [own.ip for own in listening if own.port == int(port)] == ["127.0.0.1"]


def test_it_serves_its_own_page_and_frames_alone(client, path, clip):
    status, page, headers = client.request("GET", client.root)
    assert status == 200 and "default-src 'self'" in headers["Content-Security-Policy"] and b"://" not in page
    for name in ("../server.py", "%2e%2e/server.py", str(path), "site.toml", "page/main.js", "save", "main.js/"):
        assert client.request("GET", client.root + name)[0] == 404
    for name in ("run", "_adopt", "still"):
        assert client.post(name)[0] == 404
    for query in ("camera=clean&at=99", "camera=clean&at=x", f"camera={path}&at=0", ""):
        assert client.request("GET", f"{client.root}still?{query}")[0] == 400
    jpeg = client.request("GET", client.root + "still?camera=clean&at=0")[1]
    assert abs(cv2.imdecode(np.frombuffer(jpeg, np.uint8), 1).astype(int) - clip.frames[0]).mean() < 4


@pytest.mark.parametrize("points", ["[]", "[[1]]", '[["1", 2]]', "[[NaN, 2]]", "[[1e9, 2]]", "[[1, 2"])
def test_a_malformed_request_is_refused(client, points):
    body = f'{{"camera": "clean", "shapes": [{{"kind": "lines", "name": "a", "points": {points}}}]}}'
    assert client.request("POST", client.root + "counts", body)[0] == 400


@pytest.mark.parametrize("shapes", [[DOOR, QUEUE], [DOOR, QUEUE, SCREEN]], ids=["all", "some ignored"])
def test_counts_are_those_of_track(client, cli, clip, path, tmp_path, shapes):
    client.tracked()
    door, queue, *hidden = client("counts", camera="clean", shapes=shapes)
    saved = client("save", revision=0, drawing={"clean": shapes})
    assert saved["saved"] == {"clean": shapes} and "# recorded" in path.read_text()
    assert cli("track", clip.video, "--config", path, "--report", tmp_path / "report")[0] == 0
    summary = json.loads((tmp_path / "report/summary.json").read_text())
    assert (summary["lines"], summary["zones"]) == ({"door": door}, {MARKUP: queue})
    assert 0 < queue["visits"] == door["right"] + door["left"] == 3 - sum(own["hidden"] for own in hidden)
    assert not hidden or hidden[0]["hidden"]


def test_a_shape_that_cannot_count_says_why(client):
    tiny, dot = shape("lines", "door", (50, 50), (55, 55)), shape("lines", "dot", (5, 5), (5, 5))
    assert "only 5 pixels across" in client("counts", camera="clean", shapes=[tiny])[0]["problem"]
    problems = [own["problem"] for own in client("counts", camera="clean", shapes=[DOOR, DOOR, dot])]
    assert problems == ["another has the same name"] * 2 + ["line needs two different points"]


def test_a_config_that_was_edited_meanwhile_is_not_overwritten(client, path):
    opened, drawing, times = client.open(), {"clean": [DOOR]}, path.stat()
    path.write_text(edited := path.read_text().replace("recorded", "RECORDED"))
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert client.post("save", revision=opened["revision"], drawing=drawing)[0] == 409 and path.read_text() == edited
    assert [client("copy", drawing=drawing)["file"] for _ in range(2)] == ["site.drawn.toml", "site.drawn2.toml"]
    assert '"door"' in path.with_name("site.drawn.toml").read_text() and path.read_text() == edited

    merged = client("open", base=opened["saved"], drawing=drawing)
    assert client.post("save", revision=opened["revision"], drawing={"clean": []})[0] == 409  # from a second tab
    client("save", revision=merged["revision"], drawing=merged["drawing"])
    assert path.read_text().startswith(edited) and '"door"' in path.read_text()


def test_a_clip_is_tracked_again_only_if_its_settings_change(client, path):
    first = client.tracked()["clean"]["tracks"]
    client("save", revision=0, drawing={"clean": [DOOR, SCREEN]})
    assert client.tracked()["clean"]["tracks"] == first
    path.write_text(f"end = 1\n{path.read_text()}")
    assert "--end 1 " in client.open()["cameras"][0]["command"]
    client.tracked()
    assert client("people", camera="clean")["moments"][-1]["time"] == pytest.approx(0.9)


def test_cameras_that_fail_leave_the_others_and_can_be_mended(clip, path):
    cameras = {"fine": f'"{clip.video}"', "lost": '"lost.mp4"', "blind": f'"{clip.video}"\ndetector = "nonesuch"'}
    path.write_text(
        path.read_text() + "".join(f'[[cameras]]\nname = "{k}"\nsource = {v}\n' for k, v in cameras.items())
    )
    with in_process(path) as address:
        fine, lost, blind = (client := Client(address)).tracked().values()
        assert (fine["state"], lost["size"], blind["size"]) == ("done", None, [320, 192])
        assert "lost.mp4" in lost["error"] and "nonesuch" in blind["error"]
        path.with_name("lost.mp4").symlink_to(clip.video)
        client.open()
        assert client.tracked()["lost"]["state"] == "done"


def test_a_stream_is_shown_and_its_password_is_not(clip, path, caplog):
    with servers.camera("mjpeg", clip.frames, stall=True) as url, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        dead = f"rtsp://{servers.LOGIN}@127.0.0.1:{closed.getsockname()[1]}/live?password=hunter2"
        with in_process(path, url, dead, end=1) as address:
            status = (client := Client(address)).tracked()
            live, other = status
            answers = [status, client.open(), client("people", camera=live), client("ground", camera=live, drawing={})]
            answers += [client("save", revision=0, drawing={live: [DOOR]})]
            saved = path.read_text()
            path.write_text(f'latency = "{dead}"\n{saved}')
            answers += [client.post("open", base={}, drawing={})]
    assert status[live]["state"] == "done" and status[live]["size"] == [320, 192] and len(status[live]["stills"]) > 1
    assert any(moment["ids"] for moment in answers[2]["moments"]) and "cannot read" in status[other]["error"]
    assert answers[-1][0] == 400 and url in saved and not re.search("hunter2|viewer", json.dumps(answers) + caplog.text)


def test_the_grid_is_whole_metres():
    calibration = read_calibration(Avenue().calibration(0) | {"distortion": [-0.3, 0.05, 0, 0]})
    grid = ground.grid(calibration, SIZE)
    assert grid["step"] == 1 and len(grid["lines"]) > 15
    for line in grid["lines"]:
        metres = calibration.to_ground(np.array(line))
        assert abs(metres - np.round(metres[0])).max(0).min() < 0.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give a source"),
        (["lost.mp4"], "lost.mp4"),
        (["VIDEO", "--start", "1:00"], "no frame between start and end"),
        (["VIDEO", "--start", "2", "--end", "1"], "end must come after start"),
        (["VIDEO", "--end", "1:00:00"], "at most 300 s"),
        (["VIDEO", "--port", "TAKEN"], "cannot listen on port"),
        (["VIDEO", "--config", "VIDEO"], "clean.mp4"),
    ],
)
def test_bad_input_is_refused_in_one_line(cli, clip, path, arguments, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = [{"VIDEO": clip.video, "TAKEN": taken.getsockname()[1]}.get(word, word) for word in arguments]
        status, out, error = cli("draw", "--config", path, "--no-browser", *words)
    assert (status, out, error.count("\n")) == (1, "", 1) and cause in error


def test_track_warns_of_a_source_that_its_config_lists_too(cli, clip, path, tmp_path):
    path.write_text(f'{path.read_text()}[[cameras]]\nname = "door"\nsource = "{clip.video}"\n')
    assert "tracked twice" in cli("track", clip.video, "--config", path, "--out", tmp_path / "out")[2]


@pytest.mark.slow
def test_the_command_opens_its_address_in_the_browser(clip, path, tmp_path):
    (program := tmp_path / "browser").write_text(f'#!/bin/sh\necho "$1" >{tmp_path}/opened\n')
    program.chmod(0o755)
    with command(clip.video, "--config", path, env=os.environ | {"BROWSER": str(program)}) as address:
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/[\w-]+/", address)
        assert Client(address).tracked()["clean"]["state"] == "done"
    assert (tmp_path / "opened").read_text().strip() == address
