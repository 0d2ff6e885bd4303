"""Frames of any type and range of values."""

import av
import cv2
import numpy as np
import pytest
import torch

import torchtrack
from tests.support import FPS, assert_same, drive, street
from torchtrack.io.frames.levels import Levels
from torchtrack.io.frames.pictures import as_picture
from torchtrack.io.sources.open_source import open_path

GREY = [cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) for frame in street()[0]]


def seen(frame, levels=None):
    picture = as_picture(frame, levels)
    return picture.grey(picture.size)


def thermal(frame):
    return (7000 + frame * 5.9).astype(np.uint16)


def spotted(frame):
    frame = thermal(frame)
    frame[::8, ::16], frame[:, :30] = 65535, 0
    return frame


@pytest.mark.parametrize("dim", [1, 12])
@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame / 255,
        lambda frame: torch.from_numpy(frame) / 255,
        lambda frame: frame.astype(np.float32),
        lambda frame: frame.astype(np.int64),
        lambda frame: frame.astype(np.uint16),
        lambda frame: (frame.astype(np.uint16) * 257).astype(">u2"),
    ],
)
def test_eight_bits_in_another_type_are_exact(convert, dim):
    np.testing.assert_array_equal(seen(convert(GREY[0] // dim)), GREY[0] // dim)


@pytest.mark.parametrize(("white", "kind"), [(1, "f2"), (1023, "u2"), (4095, "i4"), (4095, "f4"), (16383, "u2")])
def test_a_filled_bit_depth_keeps_its_brightness(white, kind):
    assert np.abs(seen((GREY[0] / 255 * white).astype(kind)).astype(int) - GREY[0]).max() <= 1


def test_overshoot_and_values_that_are_not_finite_cost_only_their_pixels():
    frame = GREY[0] / 255
    frame[:20], frame[20, :4] = np.linspace(1, 1.08, 320), [np.nan, np.inf, -0.1, 900]
    found = seen(frame)
    assert (found[:20] == 255).all() and found[20, :4].tolist() == [0, 0, 0, 255] and (found[21:] == GREY[0][21:]).all()


@pytest.mark.parametrize(
    "convert",
    [
        thermal,
        spotted,
        lambda frame: (frame * 4.0 - 2000).astype(np.int16),
        lambda frame: 18 + frame / 13,
        lambda frame: 290 + frame / 13,
        lambda frame: frame / 127.5 - 1,
        lambda frame: (frame / 255 - 0.45) / 0.22,
        lambda frame: thermal(frame) / 65535,
    ],
    ids=["counts", "dead pixels and a border", "signed", "celsius", "kelvin", "centred", "standardised", "shares"],
)
def test_any_other_range_is_stretched(convert):
    found, expected = (image[1::8, 31:].ravel() for image in (seen(convert(GREY[0])), GREY[0]))
    assert np.corrcoef(found, expected)[0, 1] > 0.999 and found.std() > 0.8 * expected.std()


def test_levels_hold_still_and_follow_a_real_change():
    levels, chosen = Levels(), []
    for frame in [0 * thermal(GREY[0]), *map(thermal, GREY), thermal(GREY[0]) + 9000, GREY[0] / 255]:
        found = seen(frame, levels)
        chosen.append((levels.black, levels.white))
    assert len(set(chosen[1:-2])) == 1 and chosen[-2][0] > 15_000 and (found == GREY[0]).all()


@pytest.mark.parametrize("form", ["png", "tiff", "gray16le", "rgb48le"])
def test_deep_files_with_a_narrow_range(tmp_path, form):
    frames, path = list(map(thermal, GREY[:2])), tmp_path
    if form in ("png", "tiff"):
        for n, frame in enumerate(frames):
            cv2.imwrite(str(tmp_path / f"{n}.{form}"), frame)
    else:
        with av.open(str(path := tmp_path / "a.nut"), "w") as video:
            stream = video.add_stream("rawvideo", FPS)
            codec = stream.codec_context
            (codec.height, codec.width), codec.pix_fmt = frames[0].shape, form
            for frame in frames:
                array = frame if form == "gray16le" else np.dstack([frame] * 3)
                video.mux(stream.encode(av.VideoFrame.from_ndarray(array, form)))
    picture = next(open_path(path, FPS).frames()).picture
    np.testing.assert_array_equal(picture.grey(picture.size), seen(frames[0]))


def test_a_restored_tracker_keeps_its_levels():
    frames, given = list(map(thermal, GREY)), [None if n % 5 else own[:, 1:] for n, own in enumerate(street()[1])]
    frames[0] = frames[0] * 2 - 7000  # so that later frames alone would choose others
    first, second = torchtrack.Tracker(FPS), torchtrack.Tracker(FPS)
    for frame, found in zip(frames[:9], given, strict=False):
        first.update(frame, found)
    second.load_state_dict(first.state_dict())
    assert_same(drive(second, frames[9:], given[9:]), drive(first, frames[9:], given[9:]))
