import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage

from torchtrack_kernels import flow


def scene(shifts, size=(67, 93)):
    """A smooth random texture, moved by exact sub-pixel (x, y) shifts."""
    spectrum = ndimage.fourier_gaussian(np.fft.fft2(np.random.default_rng(0).normal(size=size)), 2.0)
    images = [np.fft.ifft2(ndimage.fourier_shift(spectrum, shift[::-1])).real for shift in shifts]
    return torch.from_numpy((np.stack(images) * 280 + 128).clip(0, 255).round().astype(np.uint8))


def one_step(frames, points, levels=3):
    plan = torch.tensor([[0, 1, i, 0, levels - 1] for i in range(len(points))]).int()
    starts = torch.from_numpy(np.c_[points, 0 * points]).float()
    pyramids = flow.build_pyramids(frames, 0, levels)
    return flow.track_points(pyramids, frames.shape[1:], starts, plan, torch.tensor([0, 1]).int(), len(points))


def journeys(window, tolerance):
    """Two cameras' pyramids; forwards and backwards; borders, a lost point, a blank frame and no steps."""
    frames = torch.cat([scene([(0, 0), (1.3, -0.6), (2.9, -1.1)]), scene([(9, 9), (7.5, 11.25)]), scene([(0, 0)]) * 0])
    points = [[40, 30, 0, 0], [50.5, 33.2, -1, 0], [2, 3, 0, 0], [91.5, 60, 0, 0], [np.nan, 0, 0, 0], [30, 30, 0, 0]]
    plan = [[0, 2, 0, 0, 1], [2, 2, 2, 1, 2], [5, 1, 4, 0, 0], [0, 2, 5, 0, 1], [0, 1, 7, 0, 1], [6, 2, 8, 0, 0]]
    points, plan = torch.tensor([*points, [9, 9, 0, 0]]), torch.tensor([*plan, [0, 0, 10, 0, 0]]).int()
    route = torch.tensor([0, 1, 2, 1, 0, 3, 4, 5, 3]).int()
    return flow.build_pyramids(frames, 0, 3), 67, 93, points, plan, route, 10, window, tolerance


@pytest.mark.parametrize(("size", "skip"), [((67, 93), 0), ((40, 33), 2), ((1, 5), 1)])
def test_pyramids_equal_opencv(any_backend, size, skip):
    frames = torch.randint(0, 256, (2, *size), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    for frame, pyramid in zip(frames, any_backend("flow", "build_pyramids", frames, skip, 3), strict=True):
        levels = [frame.numpy()]
        for _ in range(skip + 2):
            levels.append(cv2.pyrDown(levels[-1]))
        expected = np.concatenate([level.ravel() for level in levels[skip:]])
        assert np.array_equal(pyramid, np.pad(expected, (0, -len(expected) % 8)))


@pytest.mark.parametrize(("window", "tolerance"), [(15, 0.0), (7, 0.5)])
def test_tracks_match_the_reference(backend, reference, window, tolerance):
    args = ("flow", "track_points", *journeys(window, tolerance))
    expected = reference(*args)
    assert expected[:4].isfinite().all() and expected[[6, 7, 9]].isnan().all()
    torch.testing.assert_close(backend(*args), expected, atol=5e-3, rtol=0, equal_nan=True)


@pytest.mark.parametrize("size", [(30, 40), (40, 19), (25, 12), (9, 3)])
def test_patches_over_the_border_match_the_reference(reference, size):
    """Each point is at an edge or a corner. Some frames are narrower than a patch, and some guesses are far outside."""
    height, width = size
    points = [[x, y, guess, 0] for x in (0.6, width / 2, width - 1.6) for y in (0.6, height - 1.6) for guess in (0, 99)]
    plan = torch.tensor([[0, 1, n, 0, 0] for n in range(len(points))]).int()
    pyramids = flow.build_pyramids(scene([(0, 0), (0.3, -0.2)])[:, :height, :width], 0, 1)
    args = pyramids, *size, torch.tensor(points), plan, torch.tensor([0, 1]).int(), len(points), 15, 0.0
    expected = reference("flow", "track_points", *args)
    assert expected[::2].isfinite().all()
    torch.testing.assert_close(torch.ops.torchtrack.track_points(*args), expected, atol=5e-3, rtol=0, equal_nan=True)


CELLS = torch.tensor([[0, 0, 40, 30, 1], [3, 1, 20, 9, 2], [1, 2, 0, 17, 1], [2, 0, 95, -3, 3], [5, 0, 9, 9, 1]]).int()


def test_a_step_over_more_frames_has_more_tolerance(any_backend):
    *arguments, route, rows, window, _ = journeys(9, 0.0)

    def lost(tolerance, gap):
        found = any_backend(
            "flow", "track_points", *arguments, route, rows, window, tolerance, torch.full_like(route, gap)
        )
        return found.isnan().any(1).tolist()

    assert lost(0.001, 1) != lost(0.001, 50) == lost(0.05, 1)


def test_corners_match_the_reference(backend, reference):
    args = ("flow", "find_corners", *journeys(15, 0.0)[:3], CELLS)
    assert torch.equal(backend(*args), reference(*args))


def test_finds_the_corner_of_a_square():
    frame = torch.zeros(1, 64, 64, dtype=torch.uint8)
    frame[0, 30:, 20:] = 200
    corner = flow.find_corners(flow.build_pyramids(frame, 0, 1), (64, 64), torch.tensor([[0, 0, 19, 31, 1]]).int())
    assert corner.tolist() == [[20, 30]]


def test_nothing_to_do(any_backend):
    pyramids, height, width, points, plan, route, *_ = journeys(15, 0.0)
    assert any_backend(
        "flow", "track_points", pyramids, height, width, points[:0], plan[:0], route, 0, 15, 0.0
    ).shape == (0, 3)
    assert any_backend("flow", "build_pyramids", scene([(0, 0)])[:0], 1, 1).shape == (0, 1600)
    assert any_backend("flow", "find_corners", pyramids, height, width, plan[:0]).shape == (0, 2)


@pytest.mark.parametrize("shift", [(0.25, -0.4), (3.7, 1.1), (-6.15, 4.5)])
def test_recovers_sub_pixel_shifts(shift):
    points = np.random.default_rng(1).uniform(30, 130, (100, 2))
    found = one_step(scene([(0, 0), shift], (160, 160)), points)[:, :2].numpy()
    assert np.median(np.linalg.norm(found - points - shift, axis=1)) < 0.03


def test_opcheck(opcheck):
    pyramids, height, width, points, plan, route, *_ = journeys(9, 1.0)
    opcheck(torch.ops.torchtrack.build_pyramids, scene([(0, 0)]), 1, 2)
    opcheck(torch.ops.torchtrack.find_corners, pyramids, height, width, CELLS)
    opcheck(torch.ops.torchtrack.track_points, pyramids, height, width, points[:2], plan[:2], route, 4, 9, 1.0)


@pytest.mark.parametrize("name", ["PETS09-S2L1", "ETH-Sunnyday"])
def test_matches_opencv_on_real_frames(real_frames, name):
    grey = [cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) for frame in real_frames(name, 2)]
    points = cv2.goodFeaturesToTrack(grey[0], 500, 0.01, 5)[:, 0]
    expected, status, _ = cv2.calcOpticalFlowPyrLK(*grey, points, None, winSize=(15, 15), maxLevel=3)
    found = one_step(torch.from_numpy(np.stack(grey)), points, 4)[:, :2].numpy()
    errors = np.linalg.norm(found - expected, axis=1)[status[:, 0] == 1]
    assert np.median(np.nan_to_num(errors, nan=9)) < 0.01
