"""Video whose pixels are not square."""

import struct
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
import torch

import torchtrack
from tests.support import scores, street, write_video
from torchtrack.io.sources.open_source import open_path

FRAMES, TRUTH = street()
GROUND = np.array([[0, 190], [320, 190], [250, 90], [70, 90]])


def squeezed(path, across, down):
    def mark(_, stream):
        if stream:
            stream.codec_context.sample_aspect_ratio = Fraction(across, down)

    frames = [cv2.resize(frame, (320 // across, 192 // down), interpolation=cv2.INTER_AREA) for frame in FRAMES]
    return write_video(path, frames, prepare=mark)


@pytest.mark.parametrize(("across", "down"), [(2, 1), (1, 2)])
def test_people_are_found_in_their_true_shape_and_reported_in_stored_pixels(tmp_path, across, down):
    results = list(torchtrack.track(squeezed(tmp_path / "a.mp4", across, down)))
    truth = [people / [1, across, down, across, down] for people in TRUTH]
    assert scores(results, truth)["MOTA"] > 75 and results[0].size == (192 // down, 320 // across)


def test_given_boxes_ground_points_and_regions_are_in_stored_pixels(clip, tmp_path):
    def run(path, scale):
        (tmp_path / "det.txt").write_text(
            "".join(
                f"{n},-1,{x * scale},{y},{(right - x) * scale},{bottom - y}\n"
                for n, people in enumerate(TRUTH, 1)
                for _, x, y, right, bottom in people
            )
        )
        calibration = {"image": (GROUND * [scale, 1]).tolist(), "ground": [[0, 0], [5, 0], [5, 9], [0, 9]]}
        ignore = [{"points": [[0, 0], [120 * scale, 0], [120 * scale, 192], [0, 192]]}]
        return clip.track(path, detections=tmp_path / "det.txt", calibration=calibration, ignore=ignore)

    expected, found = run(clip.video, 1), run(squeezed(tmp_path / "a.mp4", 2, 1), 0.5)
    assert 0 < sum(map(len, expected)) < sum(map(len, clip.tracks))
    assert abs(sum(map(len, found)) - sum(map(len, expected))) <= 1
    torch.testing.assert_close(found[15].boxes * torch.tensor([2, 1, 2, 1]), expected[15].boxes, atol=1, rtol=0)
    torch.testing.assert_close(found[15].ground, expected[15].ground, atol=0.1, rtol=0)


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv"])
def test_video_keeps_the_shape_and_clips_have_square_pixels(cli, clip, tmp_path, name):
    def first_clip(source, folder):
        assert cli("track", source, "--video", tmp_path / name, "--crops", tmp_path / folder)[0] == 0
        clips = [cv2.VideoCapture(str(path)).read()[1] for path in (tmp_path / folder).iterdir()]
        return np.mean(clips, 0)

    expected, found = first_clip(clip.video, "a"), first_clip(squeezed(tmp_path / "a.mp4", 2, 1), "b")
    with av.open(str(tmp_path / name)) as video:
        stream = video.streams.video[0]
        assert (stream.codec_context.width, stream.sample_aspect_ratio) == (160, 2)
    assert np.abs(found - expected).mean() < 8


def test_turning_a_frame_turns_its_pixels(tmp_path):
    data = bytearray((path := squeezed(tmp_path / "a.mp4", 2, 1)).read_bytes())
    struct.pack_into(">5i", data, data.rindex(b"tkhd") + 44, 0, 1 << 16, 0, -1 << 16, 0)
    path.write_bytes(data)
    picture = next(open_path(path, None).frames()).picture
    assert (picture.size, picture.display_size) == ((160, 192), (320, 192))
