"""The page, in Chromium."""

import json
import shlex
import struct
import tomllib
from fractions import Fraction

import cv2
import numpy as np
import pytest

from tests.editor.support import MARKUP, User, command, in_process
from tests.support import write_video
from torchtrack.io.formats.calibration_files import fit_to_frame, read_calibration
from torchtrack.io.synthetic.site import SIZE, Avenue

STREET = (320, 192)  # the width and height of `clip`


def saved(path, kind):
    return {own.get("name"): np.array(own["points"]) for own in tomllib.loads(path.read_text()).get(kind, [])}


def assert_near(found, expected, pixels=0.5):
    np.testing.assert_allclose(found, expected, atol=pixels, rtol=0)


@pytest.fixture
def address(clip, path):
    with in_process(path, clip.video) as address:
        yield address


@pytest.fixture
def user(new_page, address):
    return User(new_page(), address, STREET)


def test_track_gives_the_counts_that_the_page_showed_on_pets(new_page, cli, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with command(data / "sequences/PETS09-S2L1", "--config", "site.toml", "--no-browser") as address:
        user = User(new_page(), address, (768, 576))
        user.draw("Line", "road", (430, 400), (400, 160))
        user.draw("Zone", "corner", (520, 220), (720, 250), (700, 380), (530, 350))
        shown = user.counts()
        assert user.save() == 200
        words = shlex.split(user.page.inner_text("#command code"))
    assert cli(*words[1:])[0] == 0
    summary = json.loads((tmp_path / "report/summary.json").read_text())
    print("the page showed", shown, "and track gave", summary)
    assert shown == {name: [*own.values()] for name, own in (summary["lines"] | summary["zones"]).items()}
    assert min(shown["road"]) > 0 and shown["corner"][0] > 3


def test_ground_points_link_terrace_as_well_as_its_calibrations(new_page, cli, data, tmp_path):
    """The marks are whole metres in both views. Each is clicked up to a pixel from where the Tsai file has it."""
    site, path, dice = data / "views/terrace", tmp_path / "site.toml", np.random.default_rng(0)
    views, marks = [site / "c0", site / "c1"], np.array([[2, 2], [6, 2], [5, 7], [3, 9], [2, 6], [4, 4]], float)
    with in_process(path, *views) as address:
        user = User(new_page(), address, (360, 288))
        for view in views:
            fit_to_frame(calibration := read_calibration(view / "calibration.xml"), (288, 360))
            pixels = calibration.from_ground(marks) + dice.uniform(-1, 1, marks.shape)
            assert ((pixels > 0) & (pixels < (360, 288))).all(), pixels
            user.show(view.name)
            for number, (pixel, metres) in enumerate(zip(pixels, marks, strict=True), 1):
                user.mark(pixel, metres) if view == views[0] else user.share(f"point {number}", pixel)
        user.page.get_by_text("people coincide").wait_for(timeout=240_000)
        assert user.save() == 200

    def linked(name, *arguments):
        assert cli("track", *arguments, "--link", "--out", tmp_path / name)[0] == 0
        return json.loads(cli("eval", site, tmp_path / name, "--link", "--json")[1])["IDF1"]

    drawn, given = linked("drawn", "--config", path), linked("given", *views, "--calibration", "calibration.xml")
    print(f"IDF1 {drawn:.1f} by the page's points, and {given:.1f} by the calibration files")
    assert abs(drawn - given) <= 5


@pytest.mark.parametrize(
    ("turns", "aspect", "size"),
    [(0, 1, (320, 192)), (1, 1, (192, 320)), (0, 2, (320, 192)), (0, Fraction(2, 3), (320, 192)), (1, 2, (192, 320))],
    ids=["plain", "rotated", "wide pixels", "tall pixels", "rotated with wide pixels"],
)
def test_a_click_lands_on_the_pixel_under_it(new_page, tmp_path, turns, aspect, size):
    """A dot is found on the screen and clicked. OpenCV says which pixel of the video it is."""

    def dot(image):
        weight = (image[..., 1].astype(float) - image[..., [0, 2]].max(2) - 60).clip(0)
        return [np.average(own + 0.5, weights=weight) for own in np.indices(weight.shape)[::-1]]

    def mark(_, stream):
        if stream:
            stream.codec_context.sample_aspect_ratio = Fraction(aspect)

    frame = np.full((192, 320, 3), 90, np.uint8)
    frame[40:44, 230:234] = 0, 255, 0
    data = bytearray((video := write_video(tmp_path / "a.mp4", [frame] * 3, prepare=mark)).read_bytes())
    if turns:
        struct.pack_into(">5i", data, data.rindex(b"tkhd") + 44, 0, 1 << 16, 0, -1 << 16, 0)
    video.write_bytes(data)
    upright = cv2.VideoCapture(str(video)).read()[1]
    assert upright.shape[1::-1] == size

    with in_process(path := tmp_path / "site.toml", video) as address:
        for density, windows in ((1, [(1366, 768), (1013, 597)]), (2, [(820, 1180)])):
            user = User(new_page(device_scale_factor=density), address, size)
            for width, height in windows:
                user.page.set_viewport_size({"width": width, "height": height})
                user.press("Line")
                screen = cv2.imdecode(np.frombuffer(user.page.screenshot(), np.uint8), 1)
                user.page.mouse.click(*np.divide(dot(screen), density))
                user.click((1, size[1] - 1))
                box = user.page.locator("#still").bounding_box()
                assert user.save() == 200
                [(start, end)] = saved(path, "lines").values()
                print("off by", abs(start - dot(upright)).max().round(2), "pixels")
                assert_near(start, dot(upright))
                assert end.tolist() == [0, size[1]]  # snapped to the corner
                shape = float(320 * aspect / 192)
                assert box["width"] / box["height"] == pytest.approx(1 / shape if turns else shape, rel=0.01)
                user.press("Delete")
                user.save()


def test_the_mouse_draws_drags_deletes_and_undoes(user, path):
    page = user.page
    user.draw("Line", "door", (160, 190), (160, 2))
    right, left = user.counts()["door"]
    assert (right, left) == (2, 1)  # of three people, the first and the third walk rightwards
    tip, tail = (page.locator("#labels span", has_text=text).bounding_box()["x"] for text in ("2 right", "1 left"))
    assert tail < user.at((160, 0))[0] < tip
    user.press("Swap sides")
    assert user.counts() == {"door": [left, right]}

    page.mouse.move(*user.at((160, 192)))
    page.mouse.down()
    page.mouse.move(*user.at((160, 60)), steps=3)
    assert user.counts() == {"door": [0, 0]}  # before the button is let go
    page.mouse.up()
    user.press("Undo")
    assert user.counts() == {"door": [left, right]}

    user.press("Zone")
    user.drag((20, 20), (100, 80))
    user.type("queue")
    user.drag((60, 20), (60, 10))  # a side's handle
    user.drag((40, 60), (50, 70))  # the whole zone
    user.press("Ignore")
    user.click((200, 100), (318, 100))
    page.mouse.dblclick(*user.at((318, 150)))
    page.locator("#list li.lines").get_by_label("Delete").click()
    page.keyboard.press("Control+z")
    page.keyboard.press("Control+Shift+z")
    assert user.save() == 200 and not saved(path, "lines")
    assert_near(saved(path, "zones")["queue"], [[30, 30], [70, 20], [110, 30], [110, 90], [30, 90]])
    assert_near(saved(path, "ignore")["region 1"], [[200, 100], [320, 100], [320, 150]])


def test_the_keyboard_alone_is_enough(user, path):
    def keys(text):
        for key in text.split():
            user.page.keyboard.press(key)

    keys("l Space" + " Shift+ArrowUp" * 3 + " Space")
    user.type("door")
    keys("ArrowRight Space Space ArrowUp")  # the whole line, and then its second end
    keys("z Space Shift+ArrowLeft Shift+ArrowLeft Space Shift+ArrowDown Shift+ArrowDown Space Enter")
    user.type("queue")
    keys("Space + ArrowUp Space Delete i Space ArrowUp Space Escape Control+s")
    user.page.get_by_text("No unsaved changes").wait_for()
    assert saved(path, "lines")["door"].tolist() == [[161, 96], [161, 65]] and not saved(path, "ignore")
    assert saved(path, "zones")["queue"].tolist() == [[160, 66], [150, 65], [140, 86]]


def test_a_finger_draws_and_drags(new_page, address, path):
    user = User(page := new_page(820, 1180, has_touch=True, is_mobile=True), address, STREET)
    page.tap("[data-tool=zones]")
    for point in (20, 20), (100, 20), (100, 80):
        page.touchscreen.tap(*user.at(point))
    page.tap("#finish")
    screen = page.context.new_cdp_session(page)
    for kind, *points in ("Start", (104, 82)), ("Move", (130, 100)), ("Move", (154, 122)), ("End",):
        fingers = [dict(zip("xy", user.at(point), strict=True)) for point in points]
        screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": fingers})
    assert user.save() == 200 and page.evaluate("document.documentElement.scrollWidth") == 820
    assert_near(saved(path, "zones")["zone 1"], [[20, 20], [100, 20], [150, 120]])


def test_names_stay_text(new_page, clip, path):
    path.write_text(f'{path.read_text()}[[cameras]]\nname = {json.dumps(MARKUP)}\nsource = "{clip.video}"\n')
    with in_process(path) as address:
        user = User(page := new_page(), address, STREET)
        user.draw("Line", MARKUP, (160, 150), (160, 20))
        assert user.save() == 200
        user = User(page, address)
        assert user.names() == [MARKUP] and page.text_content("#cameras") == MARKUP
        assert MARKUP in page.locator("#labels span").all_text_contents()
        assert not page.locator("[onerror]").count() and page.title() == "site.toml · torchtrack draw"
    assert tomllib.loads(path.read_text())["cameras"][0]["lines"][0]["name"] == MARKUP


def test_a_drawing_outlives_a_changed_config_and_a_reload(user, path):
    page, before = user.page, path.read_text()
    user.draw("Line", "mine", (160, 150), (160, 20))
    path.write_text(broken := f"{before}[[lines")
    assert user.save() == 409
    user.press("Merge")
    page.get_by_text("not valid TOML").wait_for()
    assert path.read_text() == broken and user.names() == ["mine"]

    path.write_text(edited := f'{before}\n# theirs\n[[lines]]\nname = "theirs"\npoints = [[50, 50], [50, 150]]\n')
    user.press("Merge")
    page.get_by_text("are merged in").wait_for()
    page.on("dialog", lambda dialog: dialog.accept())
    page.reload()
    page.get_by_text("drawing is back").wait_for()
    assert user.names() == ["theirs", "mine"] and path.read_text() == edited
    assert user.save() == 200 and path.read_text().startswith(edited) and [*saved(path, "lines")] == user.names()


def test_ground_points_are_shared_and_a_wrong_one_shows(new_page, tmp_path):
    avenue = Avenue(2, spacing=2, seconds=8)
    marks = np.array([[-1, -1.5], [3, -1.5], [3, 2], [-1, 2], [1, 0]])
    first, second = (read_calibration(avenue.calibration(n)).from_ground(marks) for n in range(2))
    (path := tmp_path / "site.toml").write_text('detections = "gt/gt.txt"\nlink = true\n')
    with in_process(path, *avenue.save(tmp_path)) as address:
        user = User(page := new_page(), address, SIZE[::-1])
        for pixel, metres in zip(first, marks, strict=True):
            user.settle()
            assert page.get_by_text("1 m grid").first.is_visible() == (len(user.names()) >= 4)
            user.mark(pixel, metres)
        user.show("camera2")
        for number, pixel in enumerate(second[:3], 1):
            user.share(f"point {number}", pixel)
        assert user.save() == 400
        page.get_by_text("camera2: a calibration needs at least four").wait_for()
        user.share("point 4", second[3])
        user.mark(second[4], (7, 7))
        page.locator("#list .name").last.fill("point 5")  # which takes that point's place
        page.keyboard.press("Enter")
        assert max(user.counts().values()) < [0.03] and "people coincide" in page.inner_text("#above")

        user.press("Select")
        user.drag(second[4], second[4] + [40, 0])
        assert max(user.counts().items(), key=lambda item: item[1])[0] == "point 5"
        for pixel in second[[1, 2, 3, 0]]:
            user.drag(pixel, pixel + np.array([50, 0]))
        user.settle()
        assert "do not coincide" in page.inner_text("#above")
        for _ in range(5):
            user.press("Undo")
        page.get_by_label("x in metres").last.fill("1.1")
        assert user.save() == 200
        user.settle()
    tables = [own["calibration"] for own in tomllib.loads(path.read_text())["cameras"]]
    assert tables[0]["ground"] == tables[1]["ground"] == [*marks[:4].tolist(), [1.1, 0]]
    assert_near(tables[1]["image"], second)


def test_the_slider_shows_each_moments_frame_and_people(user, clip):
    user.settle()
    with user.page.expect_response("**/still?*at=1.5"):
        user.page.get_by_label("Time in the clip").fill("15")
    boxes = [[float(box.get_attribute(key)) for key in "xy"] for box in user.page.locator("#boxes rect").all()]
    assert_near(sorted(boxes), sorted(clip.truth[15][:, 1:3].tolist()), 3)
    assert user.page.locator("#paths path").count() == 3 and user.page.inner_text("#time") == "0:01.5 / 0:02.9"


def test_stopping_the_command_keeps_an_unsaved_drawing_unless_the_page_was_left(new_page, clip, path):
    before = path.read_text()
    for name in ("given up", "forgotten"):
        with in_process(path, clip.video) as address:
            user = User(page := new_page(), address, STREET)
            user.draw("Line", name, (160, 150), (160, 20))
            user.mark((50, 150), (0, 0))  # which alone cannot be saved
            user.settle()
            if name == "given up":
                page.on("dialog", lambda dialog: dialog.accept())
                page.goto(f"{address}icon.svg", wait_until="networkidle")
    page.get_by_text("does not answer").wait_for()
    assert path.read_text() == before and [*saved(path.with_name("site.drawn.toml"), "lines")] == ["forgotten"]


def test_the_clip_plays_at_its_own_speed(new_page, address):
    (page := new_page()).clock.install(time=0)
    user = User(page, address)
    page.get_by_text("0:00.0 / 0:02.9").wait_for()
    page.clock.pause_at(3600)
    user.press("Play")
    page.clock.run_for(1050)
    assert page.inner_text("#time") == "0:01.0 / 0:02.9"
