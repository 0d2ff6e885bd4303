import os
from pathlib import Path

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # must be set before the kernels are imported


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))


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
        pytest.skip("needs OpenCV 4, the last to have HOG")
    descriptor = cv2.HOGDescriptor()
    descriptor.setSVMDetector(cv2.HOGDescriptor.getDefaultPeopleDetector())
    return descriptor
