"""The ops that measure a scene, against NumPy and OpenCV, and each back end against the reference."""

import cv2
import numpy as np
import pytest
import torch

from torchtrack.appearance.histograms import Descriptor, places_of
from torchtrack_kernels import scene
from torchtrack_kernels.scene import layout as at

RANDOM = np.random.default_rng(0)
IMAGES = torch.from_numpy(RANDOM.integers(0, 256, (2, 3, 45, 77), np.uint8))
BINS = torch.from_numpy(RANDOM.integers(0, 7, 2**18, np.uint8))
PARTS = torch.from_numpy(RANDOM.choice(np.int32([-1, 0, 7, 600]), at.ROWS * at.COLUMNS))
PLACES = torch.from_numpy(
    places_of(np.array([1, 0, 1]), np.array([[3, 4, 30, 44], [-9, -9, 5, 5], [60, 9, 99, 99]]), (45, 77))
)


PLANES = IMAGES[:, 0, :44, :76], IMAGES[:, 1:, :22, :38].permute(0, 2, 3, 1)
# Shrunk, enlarged, copied, and a single pixel.
CROPS = torch.tensor(
    [[1, 0, 2, 1, 75, 44, 3, 2, 17, 13], [0, 0, 60, 30, 17, 15, 21, 9, 29, 31], [0, 1, 5, 6, 20, 9, 0, 31, 20, 9],
     [1, 1, 76, 44, 1, 1, 47, 0, 3, 2]], dtype=torch.int32
)  # fmt: skip
BT601 = torch.tensor([[1, 0, 1.403, -179.584], [1, -0.344, -0.714, 135.424], [1, 1.773, 0, -226.944]])


def test_frames_are_converted_as_opencv_converts_them(any_backend):
    for found, luma, chroma in zip(any_backend("scene", "to_rgb", *PLANES, BT601, 11, 19), *PLANES, strict=True):
        planes = [
            cv2.resize(own.float().numpy(), (19, 11), interpolation=cv2.INTER_AREA) for own in (luma, chroma.flip(2))
        ]
        expected = cv2.cvtColor(np.dstack(planes).round().astype(np.uint8), cv2.COLOR_YCrCb2RGB)
        assert np.abs(found.permute(1, 2, 0).int().numpy() - expected).max() <= 2


@pytest.mark.parametrize("size", [(44, 76), (13, 31), (50, 99)])
def test_conversion_matches_the_reference(backend, reference, size):
    arguments = "scene", "to_rgb", *PLANES, BT601, *size
    assert (backend(*arguments).int() - reference(*arguments)).abs().max() <= 1


def test_crops_are_resized_as_opencv_resizes_them(any_backend):
    canvases = any_backend("scene", "paste_crops", IMAGES, CROPS, 2, 40, 50, 114).permute(0, 2, 3, 1).int().numpy()
    expected = np.full_like(canvases, 114)
    for image, canvas, left, top, columns, rows, x, y, wide, tall in CROPS.tolist():
        crop = IMAGES[image, :, top : top + rows, left : left + columns].permute(1, 2, 0).numpy()
        way = cv2.INTER_AREA if wide < columns else cv2.INTER_LINEAR
        expected[canvas, y : y + tall, x : x + wide] = cv2.resize(crop, (wide, tall), interpolation=way)
    assert np.abs(canvases - expected).max() <= 1 and np.array_equal(canvases[1, 31:, :20], expected[1, 31:, :20])


def test_colours_are_counted_as_numpy_counts_them(any_backend):
    found = any_backend("scene", "count_colours", IMAGES, PLACES, BINS, PARTS, 607)
    for counts, (image, *places) in zip(found, PLACES.tolist(), strict=True):
        red, green, blue = IMAGES[image].numpy()[:, places[: at.ROWS]][..., places[at.ROWS :]].astype(int) // 4
        bins = BINS.numpy()[(red * 64 + green) * 64 + blue].ravel() + PARTS.numpy()
        assert counts.tolist() == np.bincount(bins[PARTS >= 0], minlength=607).tolist()
    assert any_backend("scene", "count_colours", IMAGES, PLACES[:0], BINS, PARTS, 607).shape == (0, 607)


def test_a_histogram_is_opencvs():
    image = IMAGES[:1, :, : at.ROWS, : at.COLUMNS] // 4 * 4 + 2  # the colours of the look-up table
    places = torch.from_numpy(places_of(np.zeros(1, int), np.array([[0, 0, at.COLUMNS, at.ROWS]]), image.shape[2:]))
    descriptor = Descriptor("HSV", "whole")
    hsv = cv2.cvtColor(image[0].permute(1, 2, 0).contiguous().numpy(), cv2.COLOR_RGB2HSV)
    edges = [[0, 11, 34, 56, 79, 101, 124, 146, 256], [0, 50, 120, 256], [0, 50, 110, 180, 256]]
    assert descriptor(image, places)[0].tolist() == np.histogramdd(hsv.reshape(-1, 3), edges)[0].ravel().tolist()


@pytest.mark.parametrize("step", [1, 2, 3])
def test_changed_pixels_are_opencvs(any_backend, step):
    small = IMAGES.numpy()[..., step // 2 :: step, step // 2 :: step]
    before = (small + np.random.default_rng(step).integers(-24, 25, small.shape)).clip(0, 255).astype(np.uint8)
    thumbnails, bits = any_backend("scene", "compare_backgrounds", IMAGES, list(torch.from_numpy(before)), step, 20)
    expected = cv2.absdiff(small.ravel(), before.ravel()).reshape(small.shape).max(1) > 20
    assert np.array_equal(thumbnails, small) and np.array_equal(bits, np.packbits(expected, 2))


@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_medians_are_numpys(any_backend, count):
    samples = np.random.default_rng(count).choice(np.uint8([0, 1, 90, 127, 128, 254, 255]), (2, count, 3, 9, 11))
    found = any_backend("scene", "medians", list(torch.from_numpy(samples).flatten(0, 1)), count)
    assert np.array_equal(found, np.sort(samples, 1)[:, count // 2])


def street():
    """Four frames of a textured wall with a flat patch: with someone in it, brighter, quite different, and unseen."""
    wall = np.random.default_rng(0).integers(60, 120, (3, at.HEIGHT, at.WIDTH)).astype(np.float32)
    wall[:, :, 130:] = 80
    frames = np.stack([wall, wall * 1.5, 180 - wall, wall]).round().astype(np.uint8)
    frames[0, 0, 30:90, 20:40] = 250
    boxes = [
        [0, 20, 30, 39, 89],
        [0, 70, 30, 90, 89],
        [0, 135, -20, 190, 60],
        [0, 300, 300, 320, 390],
        [1, 20, 30, 39, 89],
    ]
    images = torch.from_numpy(frames.repeat(2, 2).repeat(3, 3))
    return (
        images,
        [torch.from_numpy(wall + 0.5)] * 4,
        torch.tensor([[0.5, 0]] * 3 + [[0.5, 1]]),
        torch.tensor(boxes).int(),
    )


def test_a_survey_finds_who_stirs_and_learns_around_them(any_backend):
    images, empties, *_ = arguments = street()
    thumbnails, learned, of_frames, of_boxes = any_backend("scene", "survey", *arguments)
    assert torch.equal(thumbnails, torch.nn.functional.interpolate(images, (at.HEIGHT, at.WIDTH), mode="nearest-exact"))
    assert of_boxes.tolist() == [[1, 1], [0, 1], [0, 0], [0, 0], [0, 1]]
    assert of_frames[:, at.IS_NEW_VIEW].tolist() == [0, 0, 1, 1]
    assert (of_frames[:, : at.COLOURS].sum(1) == at.HEIGHT * at.WIDTH // 4).all()
    assert torch.equal(learned[0, :, 30:90, 20:40], empties[0][:, 30:90, 20:40])
    assert (learned[0, :, :30] != empties[0][:, :30]).all() and torch.equal(learned[2:], thumbnails[2:].float())


def test_a_survey_matches_the_reference(backend, reference):
    _, empties, frames, boxes = street()
    for arguments in (street(), (IMAGES, empties[:2], frames[:2], boxes), (IMAGES, empties[:2], frames[:2], boxes[:0])):
        torch.testing.assert_close(backend("scene", "survey", *arguments), reference("scene", "survey", *arguments))


def test_opcheck(opcheck):
    opcheck(torch.ops.torchtrack.to_rgb, *PLANES, BT601, 11, 19)
    opcheck(torch.ops.torchtrack.paste_crops, IMAGES, CROPS, 2, 40, 50, 114)
    opcheck(torch.ops.torchtrack.count_colours, IMAGES, PLACES, BINS, PARTS, 607)
    opcheck(torch.ops.torchtrack.compare_backgrounds, IMAGES, list(IMAGES.flip(0)), 1, 20)
    opcheck(torch.ops.torchtrack.medians, list(IMAGES), 2)
    opcheck(torch.ops.torchtrack.survey, *street())


def test_arguments_that_a_kernel_would_misread_are_refused():
    with pytest.raises(ValueError, match="shape"):
        scene.compare_backgrounds(IMAGES, list(IMAGES), 2, 20)
    with pytest.raises(ValueError, match="1 to 16"):
        scene.medians([IMAGES] * 17, 17)
    with pytest.raises(ValueError, match="int32"):
        scene.count_colours(IMAGES, PLACES.long(), BINS, PARTS, 607)
