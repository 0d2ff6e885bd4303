"""The report, in Chromium without a network."""

import base64
import shutil

import cv2
import numpy as np
import pytest

from tests.harness.support import copy_clip, read_csv
from tests.support import mot_rows, write_rows

MARKUP = '<img src=x onerror="document.title=1">&amp; {{ 7*7 }} $x^$'


@pytest.fixture
def page(browser):
    return browser.new_page(offline=True)


@pytest.fixture
def report(bench, three, clip, tmp_path):
    """A video whose first person's label changes halfway, three sequences without pixels, and one that fails."""
    copy_clip(clip, three, MARKUP)
    (three / "<b>broken.mp4").write_text("")
    (tmp_path / f"_{MARKUP}").mkdir()
    rows = [[n, 9 if i == 1 and n > 20 else i, *rest] for n, i, *rest in mot_rows(clip.truth, identities=True)]
    write_rows(tmp_path / f"_{MARKUP}" / f"{MARKUP}.txt", rows)
    for name in "abc":
        shutil.copy(three / name / "gt/gt.txt", tmp_path / f"_{MARKUP}" / f"{name}.txt")
    assert bench("data", "--trackers", f"_{MARKUP}", "mcmc", "--rates", "all", 1)[0] == 1
    (tmp_path / "alone").mkdir()
    return shutil.copy(tmp_path / "out/report.html", tmp_path / "alone")


def column(page, table, title):
    place = page.locator(f"#{table} th").all_inner_texts().index(title)
    return page.locator(f"#{table} td:nth-child({place + 1})").all_text_contents()


def test_the_page_is_whole_by_itself_and_sorts(page, report, clip, tmp_path):
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.goto(f"file://{report}")

    summary = read_csv(tmp_path / "out/summary.csv")
    assert column(page, "summary", "Run") == [f"_{MARKUP}", "mcmc, every frame", "mcmc, 1 Hz"]
    assert column(page, "summary", "HOTA") == [f"{float(row['HOTA']):.1f}" for row in summary]
    assert column(page, "losses", "Switches") == [f"{float(row['lost_to_switches']):.1f}" for row in summary]
    assert len(column(page, "differences", "Against")) == 3 and MARKUP in column(page, "scores", "Sequence")
    assert page.inner_text("#problems").count("Failed on <b>broken") == 2  # it has no results, and no detections
    assert not page.locator("b, [onerror]").count()
    assert page.title() == "torchtrack benchmark"

    hota = sorted(float(text) for text in column(page, "scores", "HOTA") if text)
    assert hota[0] < 100 == hota[-1]  # as text they would sort otherwise
    for expected in (hota[::-1], hota):
        page.click("#scores th:has-text('HOTA')")
        assert column(page, "scores", "HOTA") == [f"{own:.1f}" for own in expected] + [""] * 3
    page.press("#scores th:has-text('Sequence') button", "Enter")
    assert column(page, "scores", "Sequence")[-9:] == [*"aaabbbccc"]

    card = page.locator("#switches figure").first
    assert "Identity 1 in frame 20 is 9 in frame 21" in card.inner_text() and MARKUP in card.inner_text()
    for image, frame in zip(card.locator("img").all(), (19, 20), strict=True):
        crop = cv2.imdecode(np.frombuffer(base64.b64decode(image.get_attribute("src").split(",")[1]), np.uint8), 1)
        left, top, right, bottom = next(row[1:] for row in clip.truth[frame] if row[0] == 1)
        shirt = clip.frames[frame][round(top + 0.35 * (bottom - top)), round((left + right) / 2)]
        assert abs(crop[94, 80].astype(int) - shirt).max() < 30
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.locator("#chart").is_visible() and "$x^$" in (tmp_path / "out/accuracy.svg").read_text()

    page.set_viewport_size({"width": 420, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 420
    assert not complaints and [url for url in requests if not url.startswith("data:")] == [f"file://{report}"]
