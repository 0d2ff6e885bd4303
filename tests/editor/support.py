"""A running editor, and someone at its page."""

import contextlib
import http.client
import json
import re
import signal
import subprocess
import sys
import threading
import time
from urllib.parse import urlsplit

from torchtrack.editor.editor import Editor
from torchtrack.editor.server import serving

MARKUP = '<img src=x onerror="document.title=1">&amp;\'"\\ </script> # é'


@contextlib.contextmanager
def in_process(config, *sources, **clip):
    """Yields the address of an editor on threads of this process."""
    editor, stop = Editor(config, [*map(str, sources)], **clip), threading.Event()
    worker = threading.Thread(target=editor.run, args=[stop])
    worker.start()
    try:
        with serving(editor) as address:
            yield address
    finally:
        stop.set()
        worker.join()


@contextlib.contextmanager
def command(*arguments, **options):
    """Yields the address that `torchtrack draw` prints. Ctrl-C must then end it well."""
    words = [sys.executable, "-m", "torchtrack", "draw", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process.stdout.readline().strip()
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 0
        finally:
            process.kill()


def shape(kind, name, *points, metres=(None, None), frame=None):
    return {"kind": kind, "name": name, "points": [*map(list, points)], "frame": frame, "metres": list(metres)}


class Client:
    """Asks as the page does."""

    def __init__(self, address):
        self.host, self.root = urlsplit(address)[1:3]

    def request(self, method, path, body=None, **headers):
        headers = {"Host": self.host, "Origin": f"http://{self.host}" if method == "POST" else None, **headers}
        with contextlib.closing(http.client.HTTPConnection(self.host, timeout=60)) as connection:
            connection.request(method, path, body, {key: value for key, value in headers.items() if value is not None})
            response = connection.getresponse()
            return response.status, response.read(), response.headers

    def post(self, name, **values):
        """The status, and the answer or the error's text."""
        status, body, _ = self.request("POST", self.root + name, json.dumps(values))
        return status, json.loads(body) if status == 200 else body.decode()

    def __call__(self, name, /, **values):
        status, answer = self.post(name, **values)
        assert status == 200, answer
        return answer

    def open(self):
        return self("open", base={}, drawing={})

    def tracked(self):
        """Every camera's status, once none is being tracked."""
        deadline = time.monotonic() + 240
        while {own["state"] for own in self("status", camera="").values()} - {"done", "failed"}:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return self("status", camera="")


class User:
    """Works a Playwright page by what it shows. Points are shares of the picture's sides, unless a `size` is given."""

    def __init__(self, page, address, size=(1, 1)):
        self.page, self.size = page, size
        page.goto(address)
        page.wait_for_selector("#still:visible", timeout=90_000)

    def at(self, point):
        box = self.page.locator("#still").bounding_box()
        return box["x"] + box["width"] * point[0] / self.size[0], box["y"] + box["height"] * point[1] / self.size[1]

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def click(self, *points):
        for point in points:
            self.page.mouse.click(*self.at(point))

    def drag(self, start, end):
        self.page.mouse.move(*self.at(start))
        self.page.mouse.down()
        self.page.mouse.move(*self.at(end), steps=4)
        self.page.mouse.up()

    def type(self, *texts):
        for text in texts:
            self.page.keyboard.insert_text(str(text))
            self.page.keyboard.press("Enter")

    def draw(self, tool, name, *points):
        self.press(tool)
        self.click(*points, *points[: tool != "Line"])
        self.type(name)

    def mark(self, point, metres):
        self.press("Ground point")
        self.click(point)
        self.type(*metres)

    def share(self, name, point):
        self.press(name)
        self.click(point)

    def show(self, camera):
        self.press(camera)
        self.page.wait_for_selector("#still:visible")

    def settle(self):
        self.page.wait_for_selector('#list[aria-busy="false"]', timeout=240_000)

    def names(self):
        return [field.input_value() for field in self.page.locator("#list .name").all()]

    def counts(self):
        """The numbers beside each name, once they are final."""
        self.settle()
        texts = [row.locator(".count").text_content() for row in self.page.locator("#list li").all()]
        return dict(zip(self.names(), ([*map(float, re.findall(r"[\d.]+", text))] for text in texts), strict=True))

    def save(self):
        with self.page.expect_response("**/save") as saved:
            self.press("Save")
        if saved.value.ok:
            self.page.get_by_text("No unsaved changes").wait_for()
        return saved.value.status
