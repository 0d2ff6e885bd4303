"""The ops against OpenCV 4, doing the same work. On a GPU the pixels are already on the device."""

import cv2
import numpy as np
import pytest
import torch

import torchtrack
from torchtrack.io.sources.open_source import open_path
from torchtrack_kernels import flow


@pytest.fixture(scope="module")
def frames(data):
    source = open_path(data / "sequences/ADL-Rundle-6", None).frames()
    return [next(source).picture.bgr() for _ in range(2)]


def test_multi_scale_hog(race, frames, device):
    """The whole call, grouping included, through our drop-in class: 44 levels at stride 8."""
    peer, ours = cv2.HOGDescriptor(), torchtrack.HOGDescriptor(device=device)
    for descriptor in (peer, ours):
        descriptor.setSVMDetector(descriptor.getDefaultPeopleDetector())
    found = [sorted(d.detectMultiScale(frames[0], winStride=(8, 8), scale=1.05)[0].tolist()) for d in (peer, ours)]
    assert found[0] == found[1]
    race(
        lambda: ours.detectMultiScale(frames[0], winStride=(8, 8), scale=1.05),
        lambda: peer.detectMultiScale(frames[0], winStride=(8, 8), scale=1.05),
        target=5,
        floor=4.2,
    )


def test_flow(race, frames, device):
    """1,000 points, 15x15, four levels, and both frames' pyramids."""
    grey = np.stack([cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) for frame in frames])
    corners = cv2.goodFeaturesToTrack(grey[0], 1000, 0.001, 10)[:, 0]
    images, points = torch.from_numpy(grey).to(device), torch.tensor(np.c_[corners, 0 * corners], device=device)
    plan, route = (
        torch.tensor(rows, dtype=torch.int32, device=device)
        for rows in ([[0, 1, n, 0, 3] for n in range(1000)], [0, 1])
    )

    def ours():
        return flow.track_points(flow.build_pyramids(images, 0, 4), (1080, 1920), points, plan, route, 1000)

    def peer():
        return cv2.calcOpticalFlowPyrLK(*grey, corners, None, winSize=(15, 15), maxLevel=3, criteria=(3, 20, 0.01))[0]

    assert np.nanmedian(np.abs(ours()[:, :2].cpu().numpy() - peer())) < 0.01
    race(ours, peer, target=3, floor=2.5, rounds=101)
