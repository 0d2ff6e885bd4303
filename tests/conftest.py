import os
import shutil
from pathlib import Path

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # parallel test processes must not spin against each other
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # must be set before the kernels are imported


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if {"data", "browser"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
        if "opencv_hog" in item.fixturenames:
            item.add_marker(pytest.mark.opencv4)
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))


@pytest.fixture(autouse=True)
def _seeded():
    """What a test draws must not depend on which tests its process ran before."""
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCHTRACK_DATA"):
        pytest.skip("needs real footage: set TORCHTRACK_DATA to the evaluation data folder")
    return Path(os.environ["TORCHTRACK_DATA"])


@pytest.fixture(scope="session")
def real_frames(data):
    """Read the first BGR frames of a sequence, as a video or as MOTChallenge distributes it."""
    import cv2

    def read(name, count):
        folder = data / "sequences" / name
        source = folder / "video.mp4" if (folder / "video.mp4").exists() else folder / "img1" / "%06d.jpg"
        capture = cv2.VideoCapture(str(source))
        return [capture.read()[1] for _ in range(count)]

    return read


@pytest.fixture(scope="session")
def opencv_hog():
    import cv2

    if not hasattr(cv2, "HOGDescriptor"):
        pytest.skip("needs OpenCV 4, the last to have HOG; `make test-slow` installs it")
    descriptor = cv2.HOGDescriptor()
    descriptor.setSVMDetector(cv2.HOGDescriptor.getDefaultPeopleDetector())
    return descriptor


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """A short synthetic street on disk: its video, detections and ground truth, and the tracks that they give."""
    from types import SimpleNamespace

    import torchtrack
    from tests.support import mot_rows, street, write_rows, write_video

    folder, (frames, truth) = tmp_path_factory.mktemp("clip"), street()
    video, detections = write_video(folder / "clean.mp4", frames), write_rows(folder / "det.txt", mot_rows(truth))
    labels = write_rows(folder / "gt.txt", mot_rows(truth, identities=True))

    def track(source, **options):
        return list(torchtrack.track(source, **{"detections": detections, "detect_every": 3, **options}))

    return SimpleNamespace(
        frames=frames, truth=truth, video=video, detections=detections, labels=labels, track=track, tracks=track(video)
    )


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process; returns its status, output and error text."""
    import logging
    import warnings

    from torchtrack.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["torchtrack", *map(str, arguments)])
        log = logging.getLogger("torchtrack")
        for name in ("handlers", "propagate"):
            monkeypatch.setattr(log, name, getattr(log, name))
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            main()
        out, error = capsys.readouterr()
        return stopped.value.code or 0, out, "".join(line for line in error.splitlines(True) if "compiling" not in line)

    return run


@pytest.fixture(scope="module")
def browser():
    """Chromium, which can reach nothing but this machine."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium: apt-get install chromium")
    with playwright.sync_playwright() as driver:
        rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        with driver.chromium.launch(executable_path=program, args=[rules]) as launched:
            yield launched


@pytest.fixture(scope="session")
def mixed_files(tmp_path_factory):
    """Eight videos of three sizes, three frame rates and several lengths."""
    from tests.support import street, write_video

    folder, paths = tmp_path_factory.mktemp("mixed"), []
    for n in range(8):
        size, fps = [(192, 320), (200, 240), (176, 400)][n % 3], [10, 15, 6][n // 3]
        paths.append(write_video(folder / f"camera{n}.mp4", street(size, 2 + n % 4 / 2, 2 + n % 2, n, fps)[0], fps=fps))
    return paths
